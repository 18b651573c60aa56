"""Try an analysis' reading of a series against the model's own pointwise density.

A reading is a second statement of the model: a mean and a log variance for each time. Put into
the series' law at a few rough random points, they must give the model's own log density of each
observation. The try may refuse, and never accepts.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable

from pymc_sv.analysis.fitted import Fitted
from pymc_sv.engine.errors import Errors
from pymc_sv.graph.laws import student_variance
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, evaluate, inline, op_of
from pymc_sv.graph.observations import observation_of
from pymc_sv.graph.rows import LateRows
from pymc_sv.graph.series import Series, log_variance_of, series_of
from pymc_sv.graph.surprise import at_all_times, mean_of

Point = dict[Tensor, np.ndarray]
_POINTS, _ROUGHNESS, _TOLERANCE = 2, 0.4, 1e-6
# The tries that each reading has passed, since risk measures forecast many times over.
_PASSED: WeakKeyDictionary[Reading, set[Any]] = WeakKeyDictionary()


def _points(reading: Reading) -> list[Point]:
    """Return the value variables, and the stand-ins that follow, at some rough random points."""
    rng, start, points = np.random.default_rng(0), reading.initial_point(), []
    stand_ins = [*reading.free, *reading.data]
    natural = reading.in_values(stand_ins)
    for _ in range(_POINTS):
        point = {x: np.asarray(start[x.name]) for x in reading.values.values()}
        for x in (x for x in point if x.dtype == "float64"):
            point[x] = np.asarray(point[x] + _ROUGHNESS * rng.standard_normal(point[x].shape))
        points.append(point | dict(zip(stand_ins, evaluate(natural, point), strict=True)))
    return points


def _density(law: Tensor, mean: Tensor, log_variance: Tensor, y: Tensor) -> Tensor | None:
    """Return the log density of a law with another mean and log variance, if it has that form."""
    if (observation := observation_of(law)) is None:
        return None
    if isinstance(op := op_of(law), SymbolicRandomVariable):
        given = {observation.mean: mean, observation.log_variance: log_variance}
        parameters = [given.get(x, x) for x in op.dist_params(law.owner)]
        return pm.logp(type(op).rv_op(*parameters, size=y.shape), y, warn_rvs=False)
    if observation.errors is Errors.SCALED_STUDENT:
        scale = pt.sqrt(pt.exp(log_variance) / student_variance(observation.tail))
        return pm.logp(pm.StudentT.dist(observation.tail, mu=mean, sigma=scale), y, warn_rvs=False)
    return -0.5 * (np.log(2 * np.pi) + log_variance + (y - mean) ** 2 * pt.exp(-log_variance))


def _own_density(reading: Reading, series: Series) -> Tensor:
    others = [*(x for x in reading.laws if x is not series.observed), *reading.model.potentials]
    return reading.log_terms(others)[0][1]


def _differ(first: Any, second: Any) -> np.ndarray:
    """Compare two arrays wherever the first is finite."""
    first, second = np.broadcast_arrays(first, second)
    return np.isfinite(first) & ~np.isclose(first, second, _TOLERANCE, _TOLERANCE)


def try_reading(
    fitted: Fitted,
    series: Series,
    purpose: str,
    read: Callable[[Point], Sequence[Any]],
    first: int = 0,
) -> None:
    """Refuse a reading that does not give a series the model's own density.

    Parameters
    ----------
    fitted : Fitted
    series : Series
    purpose : str
        What the reading is for.
    read : callable
        Takes a point, and returns the mean and the law's log variance with time first.
    first : int
        The time from which those are given.
    """
    reading, law = fitted.reading, series.law
    own = [mean_of(law), log_variance_of(law)]
    if own[0] is None or own[1] is None or law is not reading.laws[series.observed]:
        return
    inputs = [pt.tensor(dtype="float64", shape=(None,) * law.ndim) for _ in own]
    density = _density(law, inputs[0], inputs[1], series.observed)
    for point in _points(reading):
        shape = point[series.observed].shape
        right = [np.broadcast_to(x, shape).astype(float) for x in evaluate(own, point)]
        found = [x.copy() for x in right]
        for whole, values in zip(found, read(point), strict=True):
            np.moveaxis(whole, series.axis, 0)[first:] = values
        # A gap has no density, and some laws no form here, so their moments are compared.
        wrong = _differ(right[0], found[0]) | _differ(right[1], found[1])
        if density is not None:
            given = point | dict(zip(inputs, found, strict=True))
            theirs, ours = evaluate([_own_density(reading, series), density], given)
            wrong |= _differ(theirs, ours) & np.isfinite(right[1])
        if wrong.any():
            row = np.argwhere(wrong)[0][series.axis]
            raise UnsupportedModelError(
                f"As read for {purpose}, the mean and variance of '{series.name}' do not give the "
                f"model's own density at row {row}, so the result would be another model's. Write "
                "them with plain arithmetic and slices, and please report this model."
            )


def is_due(fitted: Fitted, key: Any) -> bool:
    """Tell whether a try is still to be made. The tests hold the ready-made models to theirs."""
    if (
        fitted.spec
        and fitted.spec.mean != "custom"
        and "extended" not in (fitted.description or {})
    ):
        return False
    return key not in _PASSED.get(fitted.reading, ())


def try_volatility(fitted: Fitted, series: Series, form: Sequence[Any] | None) -> None:
    """Try the law's log variance, as a + b x of a named variable if it has that ``form``."""
    reading, law = fitted.reading, series.law
    if not is_due(fitted, key := ("volatility", series.name)):
        return
    expressions = [mean_of(law), log_variance_of(law)]
    if form:
        variable = reading.named.get(
            form[0], next((x for x in reading.free if x.name == form[0]), None)
        )
        expressions[1] = form[1] + form[2] * variable

    def read(point: Point) -> list[np.ndarray]:
        shape = point[series.observed].shape
        return [
            np.moveaxis(np.broadcast_to(x, shape), series.axis, 0)
            for x in evaluate(expressions, point)
        ]

    try_reading(fitted, series, "its volatility", read)
    _PASSED.setdefault(reading, set()).add(key)


def try_forecast(fitted: Fitted) -> None:
    """Try the rows from which each series is continued, at the times of the sample."""
    if is_due(fitted, "forecast"):
        for series in series_of(fitted.reading):
            _try_draws(fitted.reading, series)
            _try_rows(fitted, series)
        _PASSED.setdefault(fitted.reading, set()).add("forecast")


def _try_rows(fitted: Fitted, series: Series) -> None:
    reading, law = fitted.reading, series.law
    parts: list[Tensor] = [mean_of(law), log_variance_of(law)]
    rows = LateRows(reading, reading.path_nodes)
    if parts[0] is None or parts[1] is None:
        return
    lifted = [rows(pt.shape_padleft(x, law.ndim - x.ndim), series.axis) for x in parts]
    # Such rows do not claim to hold within the sample.
    if rows.draws or any(x.at.through is not None for x in rows.leaves.values()):
        return
    if rows.head < series.length:
        whole = [at_all_times(rows, x, rows.head, series.length) for x in lifted]
        try_reading(fitted, series, "its forecast", lambda x: evaluate(whole, x), rows.head)


def _try_draws(reading: Reading, series: Series) -> None:
    """Refuse a ``pm.CustomDist`` whose ``dist=`` draws from another law than its ``logp=``."""
    law = series.law
    if "CustomSymbolicDistRV" not in [x.__name__ for x in type(op_of(law)).__mro__]:
        return
    try:
        drawn = pm.logp(inline(law.owner)[law.index], series.observed, warn_rvs=False)
    except (NotImplementedError, RuntimeError):
        return
    for point in _points(reading):
        theirs, ours = evaluate([_own_density(reading, series), drawn], point)
        # A logp= may leave out a constant, or be summed.
        if (
            np.shape(theirs) == np.shape(ours)
            and _differ(theirs - theirs.flat[0], ours - ours.flat[0]).any()
        ):
            raise UnsupportedModelError(
                f"The dist= of '{series.name}' has another density than its logp=, so a forecast "
                "would be another model's. Make them agree, or drop logp=."
            )
