"""A normal form for rows: polynomials, with exact coefficients, in whatever else they hold.

Two expressions with one normal form are equal for all values, up to broadcasting. That
proves a row affine in a lag or a shock, and gives the coefficients as expressions.
"""

import math
from collections.abc import Collection, Iterable
from fractions import Fraction
from functools import reduce, singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.scalar import basic as scalar
from pytensor.scalar import math as special
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from pymc_sv.graph.nodes import Tensor, op_of, peel, scalar_op_of, sources
from pymc_sv.graph.rows import At, Rows

# A monomial is a sorted tuple of (atom's number, power); a polynomial maps them to coefficients.
Monomial = tuple[tuple[int, int], ...]
Polynomial = dict[Monomial, Fraction]
_MOST_TERMS = 200


def number(value: float | Fraction) -> Polynomial:
    """Return a constant."""
    return {(): Fraction(value)} if value else {}


def add(*polynomials: Polynomial) -> Polynomial:
    """Return a sum."""
    total: Polynomial = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            total[monomial] = total.get(monomial, Fraction()) + coefficient
    return {monomial: c for monomial, c in total.items() if c}


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    """Return a product."""

    def merged(a: Monomial, b: Monomial) -> Monomial:
        powers = dict(a)
        powers.update((atom, powers.get(atom, 0) + power) for atom, power in b)
        return tuple(sorted(item for item in powers.items() if item[1]))

    return add(*({merged(a, b): c * d} for a, c in first.items() for b, d in second.items()))


def subtract(first: Polynomial, second: Polynomial) -> Polynomial:
    """Return a difference."""
    return add(first, multiply(number(-1), second))


class Algebra:
    """Converts rows to polynomials and back.

    Attributes
    ----------
    positive : list
        The expressions whose logs were expanded. The form holds where they are positive.
    """

    def __init__(self, rows: Rows, expands_logs: bool = False) -> None:
        self.rows, self.expands_logs = rows, expands_logs
        self.positive: list[Tensor] = []
        self._atoms: list[Tensor] = []
        self._numbers: dict[Any, int] = {}
        self._forms: dict[Tensor, Polynomial] = {}

    def __call__(self, variable: Tensor) -> Polynomial:
        """Return the normal form."""
        if variable not in self._forms:
            inner, form = peel(variable), None
            if isinstance(inner, Constant):
                data = np.asarray(inner.data, dtype=float)
                if data.size and np.isfinite(data).all() and not np.ptp(data):
                    form = number(data.flat[0])
            elif inner.owner and inner not in self.rows.leaves:
                form = _expand(op_of(inner), inner, self)
            too_long = form is None or len(form) > _MOST_TERMS
            self._forms[variable] = self.atom(inner) if too_long or form is None else form
        return self._forms[variable]

    def atom(self, variable: Tensor, key: Any = None) -> Polynomial:
        """Return a variable as an indivisible factor. Equal functions of equal forms are one."""
        if key is None and isinstance(op_of(variable), Elemwise):
            key = (variable.owner.op, *(frozenset(self(x).items()) for x in variable.owner.inputs))
        key = variable if key is None else key
        if key not in self._numbers:
            self._numbers[key] = len(self._atoms)
            self._atoms.append(variable)
        return {((self._numbers[key], 1),): Fraction(1)}

    def inverse(self, polynomial: Polynomial) -> Polynomial:
        """Return one over a polynomial."""
        if len(polynomial) != 1:
            polynomial = self.atom(self.expression(polynomial), frozenset(polynomial.items()))
        ((monomial, coefficient),) = polynomial.items()
        return {tuple((atom, -power) for atom, power in monomial): 1 / coefficient}

    def log(self, variable: Tensor) -> Polynomial:
        """Return the log of the absolute value, split over products and powers."""
        variable = peel(variable)
        form = self(variable)
        if len(form) != 1:
            return self.atom(pt.log(abs(variable)), ("log", frozenset(form.items())))
        ((monomial, coefficient),) = form.items()
        parts = [number(math.log(abs(coefficient)))]
        for position, power in monomial:
            atom = self._atoms[position]
            found = _log(scalar_op_of(atom), atom, self)
            whole = self.atom(pt.log(abs(atom)), ("log", position)) if found is None else found
            parts.append(multiply(number(power), whole))
        return add(*parts)

    def expression(self, polynomial: Polynomial) -> Tensor:
        """Return a polynomial as a graph."""
        terms = []
        for monomial, coefficient in polynomial.items():
            term = pt.constant(float(coefficient), dtype="float64")
            for position, power in monomial:
                factor = (
                    self._atoms[position] ** abs(power) if abs(power) > 1 else self._atoms[position]
                )
                term = term * factor if power > 0 else term / factor
            terms.append(term)
        return reduce(pt.add, terms) if terms else pt.constant(0.0, dtype="float64")

    def atoms_of(self, polynomial: Iterable[Monomial]) -> list[Tensor]:
        """List the factors that occur in a polynomial."""
        return [self._atoms[position] for monomial in polynomial for position, _ in monomial]

    def involves(self, polynomial: Iterable[Monomial], variables: Collection[Tensor]) -> bool:
        """Tell whether any of the variables is left in a polynomial."""
        return not sources(self.atoms_of(polynomial)).isdisjoint(variables)

    def split(self, polynomial: Polynomial, x: Tensor) -> tuple[Polynomial, Polynomial] | None:
        """Return a and b, both free of ``x``, of a + b x; None if it is not of that form."""
        ((factor,),) = self(x)
        rest = {m: c for m, c in polynomial.items() if factor not in m}
        slope = {
            tuple(f for f in m if f != factor): c for m, c in polynomial.items() if factor in m
        }
        return None if self.involves([*rest, *slope], [x]) else (rest, slope)

    def is_nonzero(self, polynomial: Polynomial, data: bool) -> bool:
        """Prove that a polynomial is almost never zero. ``data`` says to trust ``pm.Data``."""
        atoms = self.atoms_of(polynomial)
        if len(polynomial) == 1:
            return all(self._is_nonzero_atom(atom, data) for atom in atoms)
        # A polynomial in analytic functions of continuous variables has few zeros, or only zeros.
        return bool(polynomial) and all(_is_analytic(x, data) for x in sources(atoms))

    def _is_nonzero_atom(self, atom: Tensor, data: bool) -> bool:
        op, inputs = scalar_op_of(atom), atom.owner.inputs if atom.owner else []
        if isinstance(op, scalar.Exp | special.Sigmoid | special.Softplus):
            return True
        if isinstance(op, scalar.Sqrt | scalar.Abs | scalar.Pow | scalar.Sign):
            return self.is_nonzero(self(inputs[0]), data)
        if isinstance(op, scalar.Switch):
            return all(self.is_nonzero(self(x), data) for x in inputs[1:])
        if isinstance(op, scalar.Clip) or type(op).__name__ in ("Maximum", "ScalarMaximum"):
            return any(set(form := self(x)) == {()} and form[()] > 0 for x in inputs[:2])
        if type(op_of(atom)).__name__.endswith("Subtensor") and atom.dtype == "float64":
            return self.is_nonzero(self(inputs[0]), data)
        return all(_is_analytic(x, data) for x in sources([atom]))


_ANALYTIC = (
    *(scalar.Add, scalar.Sub, scalar.Mul, scalar.TrueDiv, scalar.Neg, scalar.Reciprocal),
    *(scalar.Sqr, scalar.Sqrt, scalar.Pow, scalar.Exp, scalar.Expm1, scalar.Log, scalar.Log1p),
    *(scalar.Tanh, scalar.Sin, scalar.Cos, scalar.Identity, special.Sigmoid, special.Softplus),
)


def _is_analytic(variable: Tensor, data: bool) -> bool:
    if isinstance(variable, Constant | SharedVariable):
        return data or isinstance(variable, Constant)
    if variable.owner is None:
        return getattr(variable.type, "dtype", "") == "float64"
    op = scalar_op_of(variable)
    is_float_cast = isinstance(op, scalar.Cast) and variable.dtype == "float64"
    return not isinstance(op_of(variable), Elemwise) or isinstance(op, _ANALYTIC) or is_float_cast


@singledispatch
def _expand(op: Any, variable: Tensor, algebra: Algebra) -> Polynomial | None:
    """Return the form of an operation's output; None if it is an atom."""
    return None


def _arithmetic(op: Any, rule: Any) -> None:
    _expand.register(op, lambda _, x, algebra: rule(algebra, *map(algebra, x.owner.inputs)))


_expand.register(Elemwise, lambda op, x, algebra: _expand(op.scalar_op, x, algebra))
_arithmetic(scalar.Add, lambda _, *terms: add(*terms))
_arithmetic(scalar.Sub, lambda _, a, b: subtract(a, b))
_arithmetic(scalar.Neg, lambda _, a: subtract({}, a))
_arithmetic(scalar.Mul, lambda _, *factors: reduce(multiply, factors))
_arithmetic(scalar.Sqr, lambda _, a: multiply(a, a))
_arithmetic(scalar.TrueDiv, lambda algebra, a, b: multiply(a, algebra.inverse(b)))
_arithmetic(scalar.Reciprocal, lambda algebra, a: algebra.inverse(a))
_arithmetic(scalar.Second, lambda _, shape, value: value)
_arithmetic(Alloc, lambda _, value, *shape: value)


@_expand.register(scalar.Cast)
def _cast(op: Any, variable: Tensor, algebra: Algebra) -> Polynomial | None:
    return algebra(variable.owner.inputs[0]) if variable.dtype == "float64" else None


@_expand.register(DimShuffle)
def _padding(op: Any, variable: Tensor, algebra: Algebra) -> Polynomial | None:
    source = variable.owner.inputs[0]
    padded = ["x"] * (variable.ndim - source.ndim) + list(range(source.ndim))
    return algebra(source) if list(op.new_order) == padded else None


@_expand.register(scalar.Switch)
def _choice(op: Any, variable: Tensor, algebra: Algebra) -> Polynomial | None:
    """Take out of a choice the terms, and then the factors, that both sides have."""
    condition, *sides = variable.owner.inputs
    first, second = map(algebra, sides)
    common = {m: c for m, c in first.items() if second.get(m) == c}
    first, second = subtract(first, common), subtract(second, common)
    if not (first or second):
        return common
    # Zero has no factors, since the other side may be NaN where it is not chosen.
    shared = set.intersection(*map(set, (*first, *second))) if first and second else set()
    if not (common or shared):
        return None
    factor = {tuple(sorted(shared)): Fraction(1)}
    rests = (algebra.expression(multiply(x, algebra.inverse(factor))) for x in (first, second))
    return add(common, multiply(factor, algebra.atom(pt.switch(condition, *rests))))


@_expand.register(scalar.Pow)
def _power(op: Any, variable: Tensor, algebra: Algebra) -> Polynomial | None:
    base, exponent = map(algebra, variable.owner.inputs)
    if set(exponent) != {()} or exponent[()] not in (-2, -1, 1, 2, 3):
        return None
    return reduce(
        multiply, [base if exponent[()] > 0 else algebra.inverse(base)] * abs(int(exponent[()]))
    )


@_expand.register(scalar.Log)
def _logarithm(op: Any, variable: Tensor, algebra: Algebra) -> Polynomial | None:
    if not algebra.expands_logs:
        return None
    algebra.positive.append(variable.owner.inputs[0])
    return algebra.log(variable.owner.inputs[0])


@_expand.register(Sum)
def _short_sum(op: Any, variable: Tensor, algebra: Algebra) -> Polynomial | None:
    """Write out a sum over an axis of known length, such as that over an autoregression's lags."""
    source = variable.owner.inputs[0]
    axes = range(source.ndim) if op.axis is None else op.axis
    if len(axes) != 1 or not (length := source.type.shape[axes[0]]) or length > 50:
        return None
    return add(*(algebra(algebra.rows(source, axes[0], At(i, fixed=True))) for i in range(length)))


@singledispatch
def _log(op: Any, atom: Tensor, algebra: Algebra) -> Polynomial | None:
    """Return the log of an atom's absolute value; None if that is an atom too."""
    return None


_log.register(scalar.Exp, lambda _, x, algebra: algebra(x.owner.inputs[0]))
_log.register(scalar.Abs, lambda _, x, algebra: algebra.log(x.owner.inputs[0]))
_log.register(scalar.Sqrt, lambda _, x, a: multiply(number(0.5), a.log(x.owner.inputs[0])))


@_log.register(scalar.Pow)
def _log_power(op: Any, atom: Tensor, algebra: Algebra) -> Polynomial:
    base, exponent = atom.owner.inputs
    return multiply(algebra(exponent), algebra.log(base))


@_log.register(scalar.Sign)
def _log_sign(op: Any, atom: Tensor, algebra: Algebra) -> Polynomial:
    # Zero, but it keeps its argument's atoms in sight unless they are all exponentials.
    size = algebra.log(atom.owner.inputs[0])
    opaque = [x for x in algebra.atoms_of(size) if isinstance(scalar_op_of(x), scalar.Log)]
    return add(*(algebra.atom(0.0 * x, ("sign", x)) for x in opaque))
