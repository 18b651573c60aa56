"""Prove that a path is Heston's variance, and that a series has that variance."""

import pytensor.tensor as pt
from pytensor.scalar.basic import Log, Pow, Sqrt
from pytensor.tensor.random.basic import HalfNormalRV

from pymc_sv.graph.algebra import Algebra, Polynomial, multiply, number, subtract
from pymc_sv.graph.model import Graph
from pymc_sv.graph.nodes import Tensor, depends_on, like, scalar_op_of, sources, substitute
from pymc_sv.graph.observations import Link, View
from pymc_sv.graph.paths import Conditional, Path


def _is_power(algebra: Algebra, row: Tensor, log: Polynomial, x: Tensor, power: float) -> bool:
    """Tell whether a row's ``log`` is that of a multiple of a power of x, and NaN for x < 0."""

    def needs_positive(y: Tensor) -> bool:
        op = scalar_op_of(y)
        is_root = isinstance(op, Pow) and algebra(y.owner.inputs[1]) == number(0.5)
        if not (is_root or isinstance(op, Sqrt | Log)):
            return False
        parts = algebra.split(algebra(y.owner.inputs[0]), x)
        return parts is not None and not parts[0]

    rest = subtract(log, multiply(number(power), algebra.log(x)))
    guards = set(filter(needs_positive, sources([row])))
    return not algebra.involves(rest, [x]) and x not in sources([row], guards)


def _signed_scale(conditional: Conditional) -> Tensor:
    return pt.switch(conditional.law.scale > 0, conditional.scale, float("nan"))


def square_root_law(path: Path) -> list[Tensor] | None:
    """Return the intercept, slope and scale, and the start's location and scale; or None."""
    if len(path.lags) != 1 or path.moving or not path.is_proved:
        return None
    algebra, (lag,), first, steady = Algebra(path.rows, True), path.lags, path.heads[0], path.steady
    line = Algebra(path.rows)
    parts = line.split(line(steady.location), lag)
    scales = [steady.scale, *[steady.law.scale] * depends_on(steady.law.scale, [lag])]
    if parts is None or steady.law.family != "normal":
        return None
    if not all(_is_power(algebra, x, algebra.log(x), lag, 0.5) for x in scales):
        return None
    for head, before in zip(path.heads[1:], path.states, strict=False):
        alike = substitute([steady.location, steady.scale, steady.law.scale], {lag: before})
        own = head.location, head.scale, head.law.scale
        if head.law.family != "normal" or list(map(line, alike)) != list(map(line, own)):
            return None
    start = _signed_scale(first)
    if first.law.family in ("normal", "flat"):
        start = abs(start)
    # The first variance is positive in any case.
    elif not isinstance(first.draw.op, HalfNormalRV) or line(first.location):
        return None
    (scale,) = substitute([_signed_scale(steady)], {lag: like(lag, 1.0)})
    return [*map(line.expression, parts), scale, first.location, start]


def is_variance_of(graph: Graph, path: Path, link: Link) -> bool:
    """Tell whether a series' variance is the path, times something that is free of it."""
    view = View(graph, path, link.observation.log_variance)
    return (
        link.is_aligned
        and view.leaf is not None
        and _is_power(view.algebra, view.row, view.algebra(view.row), view.leaf, 1.0)
    )
