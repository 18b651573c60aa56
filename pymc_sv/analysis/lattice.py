"""A filter for any model whose state is one-dimensional, on a fixed lattice.

The reading proves that each observation involves one time of the path. The model's own
terms at a flat path of each level are therefore its likelihood at every node and time.
The lattice is refined and widened until the likelihood no longer changes.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import normalize_rng_param

from pymc_sv._compat import draw_with_rng, get_group
from pymc_sv.analysis.equations import NotStandardError, Standard, Univariate, Values, count_of
from pymc_sv.analysis.fitted import Fitted, in_chunks
from pymc_sv.distributions.returns import cdf_above_half
from pymc_sv.engine.errors import Errors
from pymc_sv.graph.functions import checks_pass
from pymc_sv.graph.nodes import (
    Batched,
    Tensor,
    UnsupportedModelError,
    evaluate,
    like,
    sources,
    substitute,
)
from pymc_sv.graph.observations import likely_coordinate
from pymc_sv.graph.paths import Conditional
from pymc_sv.graph.series import Series
from pymc_sv.graph.support import support_of
from pymc_sv.kernels.filters import observation as columns
from pymc_sv.kernels.jit import Floats

_MOST_NODES, _TOLERANCE, _CUT = 3000, 2e-3, 1e-30
_MOST_VALIDITY_VALUES = 10_000_000


def read_univariate(fitted: Fitted) -> Univariate:
    """Return the fastest form that the model provably has."""
    try:
        return Standard(fitted)
    except NotStandardError:
        return Lattice(fitted)


class Lattice(Univariate):
    """A first-order path of any law, under any terms that are pointwise in it."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        path, reading = self.path, fitted.reading
        older = [
            x
            for t, c in enumerate(path.heads)
            for x in path.states[: max(t - 1, 0)]
            if x in sources([c.location, c.scale])
        ]
        if len(path.lags) > 1 or path.is_summed or older:
            raise UnsupportedModelError(
                f"The state of '{path.name}' has several dimensions, and its likelihood is not "
                "that of a plain sv.Returns, so no filter takes it. Use a first-order path."
            )
        self._h, self.n = path.node.type(), reading.shape(path.node)[0]
        self._is_root = likely_coordinate(reading, path).is_root
        self._rho = None if self.observation is None else self.observation.rho
        others = [x for x in self.measurements if x.name != self.series.name]
        self._terms = self._on_path([self._term(x) for x in (self.series, *others)])
        self._moves = self._on_path([path.along(itemgetter(i), path.node) for i in range(2)])
        self._shocks = self._on_path([] if self._rho is None else [self._shock(), self._rho])
        self._transitions = [self._transition(c, t) for t, c in enumerate(path.conditionals)]
        self.find_parameters(
            [*self._terms, *self._moves, *self._shocks, *(x for x, _ in self._transitions)]
        )
        self._centre, self._sd = self._posterior_moments()
        self._times = self._label_times([self.series, *others])
        self._width, self._fineness = 8.0, 0.7
        self._settle()

    def _on_path(self, expressions: list[Tensor]) -> list[Tensor]:
        path = self.path
        changes = path.free_values(self._h) | {path.node: self._h} | self.fitted.reading.data
        return substitute(expressions, {x: like(x, value) for x, value in changes.items()})

    def _term(self, series: Series) -> Tensor:
        if series is self.series and self._rho is not None:
            assert self.observation is not None
            density = -0.5 * (
                self._shock() ** 2 + self.observation.log_variance + np.log(2 * np.pi)
            )
            return pt.switch(self.y.isna().to_numpy(), 0.0, density)
        law, seen = series.law, ~np.isnan(series.values)
        if law is self.fitted.reading.laws[series.observed]:
            return pm.logp(law, series.observed, warn_rvs=False)
        return pt.switch(
            seen, pm.logp(law, np.where(seen, series.values, 1.0), warn_rvs=False), 0.0
        )

    def _shock(self) -> Tensor:
        assert self.observation is not None
        if self.observation.errors is not Errors.NORMAL or (self.threshold and (self.y == 0).any()):
            raise UnsupportedModelError(
                f"With leverage, this form of '{self.series.name}' is filtered only under normal "
                "errors and without censored zeros. Pass zeros='keep', or drop the heavy tails."
            )
        return (self.y.fillna(0.0).to_numpy() - self.observation.mean) * pt.exp(
            -self.observation.log_variance / 2
        )

    def _transition(self, conditional: Conditional, t: int) -> tuple[Tensor, list[Tensor]]:
        """Return the log density of a row, and its inputs: the row, the one before, and data."""
        path, (location, scale, draw, law, _), value = self.path, conditional, pt.dscalar()
        before = path.lags[0] if t == len(path.heads) else path.states[t - 1] if t else pt.dscalar()
        variable = draw_with_rng(
            draw.op, *draw.parameters, size=None, rng=normalize_rng_param(None)
        )[1]
        shock = law.location + law.scale * (value - location) / scale
        density = pm.logp(variable, shock, warn_rvs=False) + pt.log(abs(law.scale / scale))
        return density, [value, before]

    def _posterior_moments(self) -> tuple[Floats, Floats]:
        """Return where the path lies, which places the lattice."""
        fitted, name = self.fitted, self.fitted.reading.name_of(self.path.node)
        summary = get_group(fitted.trace, "path_summary")
        if f"{name}_mean" in summary:
            mean, sd = (summary[f"{name}_{part}"].mean("chain").values for part in ("mean", "sd"))
        else:
            draws = fitted.of(
                self.path.node,
                fitted.posterior.isel(draw=slice(None, None, max(fitted.count // 400, 1))),
            )
            mean, sd = draws.mean(axis=0), draws.std(axis=0)
        self._typical = mean
        return (np.sqrt(abs(mean)), sd / (2 * np.sqrt(abs(mean)))) if self._is_root else (mean, sd)

    def _given(self, expressions: list[Tensor], values: Values, i: int) -> dict[Tensor, Any]:
        shapes = self.fitted.shapes_for(expressions, 1)
        return {x: v[0] for x, v in shapes.items()} | {x: v[i] for x, v in values.items()}

    def _label_times(self, series: list[Series]) -> list[np.ndarray]:
        given = self._given(self._terms, self.fitted.medians(self.parameters), 0)
        supports = support_of(self._terms, self._h, given | {self._h: self._typical})
        for one, support in zip(series, supports, strict=True):
            times = np.maximum.accumulate(
                np.where(np.isfinite(support.first), support.first, 0).ravel()
            )
            in_order = one is not self.series or np.all(
                (times == support.first) | np.isinf(support.first)
            )
            if support.reach or not in_order:
                raise UnsupportedModelError(
                    f"An element of '{one.name}' involves '{self.path.name}' at several times, or "
                    "out of order, so its state is not one value a time, and no filter takes it. "
                    "Compare such models by their forecasts."
                )
        first = [np.where(np.isfinite(x.first), x.first, 0).astype(int).ravel() for x in supports]
        return [np.maximum.accumulate(first[0]), *first[1:]]

    def _settle(self) -> None:
        median = self.fitted.medians(self.parameters)

        def likelihood(width: float, fineness: float) -> float:
            rows, others = self.run(median, 0, width=width, fineness=fineness)
            return np.nansum(rows[:, columns.LOG_DENSITY]) + others

        for _ in range(4):
            present = likelihood(self._width, self._fineness)
            narrow = not abs(likelihood(1.5 * self._width, self._fineness) - present) < _TOLERANCE
            coarse = not abs(likelihood(self._width, self._fineness / 1.5) - present) < _TOLERANCE
            if not (narrow or coarse):
                return
            self._width, self._fineness = self._width * (1 + narrow), self._fineness / (1 + coarse)
        raise UnsupportedModelError(
            f"The likelihood does not settle on any lattice for '{self.path.name}', as when its "
            "density has jumps or its steps are tiny. Compare such models by their forecasts."
        )

    def _nodes(
        self, given: dict[Tensor, Any], width: float, fineness: float
    ) -> tuple[Floats, Floats]:
        """Return the path's values at the nodes, and their quadrature weights."""
        steps = np.abs(evaluate(self._moves[1:], given | {self._h: self._typical})[0])[1:]
        steps = steps / (2 * self._centre[1:]) if self._is_root else steps
        leverage = (
            1.0 if self._rho is None else np.sqrt(1 - evaluate(self._shocks[1:], given)[0] ** 2)
        )
        low, high = (self._centre - width * self._sd).min(), (self._centre + width * self._sd).max()
        spacing = fineness * min(np.min(steps) * leverage, np.quantile(self._sd, 0.1))
        spacing = max(spacing, (high - low) / _MOST_NODES) if spacing > 0 else high - low
        nodes = np.arange(max(low, spacing / 2) if self._is_root else low, high, spacing)
        return (
            (nodes**2, 2 * nodes * spacing)
            if self._is_root
            else (nodes, np.full(nodes.size, spacing))
        )

    def _at_nodes(
        self, expressions: list[Tensor], given: dict[Tensor, Any], nodes: Floats
    ) -> list[Floats]:
        """Evaluate at a flat path of each level; the levels are the last axis."""
        constants = {x: like(x, pt.constant(v)) for x, v in given.items()}
        flat = np.broadcast_to(nodes[:, None], (nodes.size, self.n))
        return [
            x.reshape(nodes.size, -1).T
            for x in Batched(substitute(expressions, constants), [self._h])([flat], nodes.size)
        ]

    def run(
        self,
        values: Values,
        i: int,
        details: bool = False,
        width: float = 0.0,
        fineness: float = 0.0,
    ) -> tuple[Floats, float]:
        """Filter at draw i; return a row for each return, and the log density of the other data."""
        extras = self._details() if details else []
        expressions = [*self._terms, *self._moves, *self._shocks]
        given = self._given([*expressions, *extras], values, i)
        rows, others = np.full((len(self._times[0]), columns.COLUMNS), np.nan), 0.0
        with np.errstate(all="ignore"):
            nodes, weights = self._nodes(given, width or self._width, fineness or self._fineness)
            found = self._at_nodes(self._terms + extras, given, nodes)
            own, *rest = (
                np.nan_to_num(x, nan=-np.inf, neginf=-np.inf) for x in found[: len(self._terms)]
            )
            other = np.zeros((self.n, nodes.size))
            for times, terms in zip(self._times[1:], rest, strict=True):
                np.add.at(other, times, terms)
            bounds = np.searchsorted(self._times[0], np.arange(self.n + 1))
            advance, masses = self._predictor(given, nodes, weights), np.ones(1)
            for t in range(self.n):
                predicted = masses = advance(t, masses)
                for j in range(bounds[t], bounds[t + 1]):
                    predicted, (masses, rows[j, columns.LOG_DENSITY]) = (
                        masses,
                        _update(masses, own[j]),
                    )
                    if details:
                        _describe(
                            rows[j], predicted, masses, *(x[j] for x in found[len(self._terms) :])
                        )
                if rest:
                    masses, density = _update(masses, other[t])
                    others += density
        return self._on_whole_series(rows), others

    def _on_whole_series(self, rows: Floats) -> Floats:
        if len(rows) == len(self.y):
            return rows
        whole = np.full((len(self.y), rows.shape[1]), np.nan)
        whole[:, columns.LOG_DENSITY], whole[self.y.notna()] = 0.0, rows
        return whole

    def _details(self) -> list[Tensor]:
        """Return the log variance and the log distribution function of the returns."""
        series, size = self.series, (len(self._times[0]),)
        values = series.values if len(series.values) == size[0] else series.observed
        try:
            if self.observation and self.observation.errors is not Errors.SCALED_STUDENT:
                z = (values - self.observation.mean) * pt.exp(-self.observation.log_variance / 2)
                z = self.observation.warp.shock(z) if self.observation.warp else z
                errors, tail = self.observation.errors, self.observation.tail
                if errors.is_symmetric or errors.student:
                    cdf = pt.log(0.5 + cdf_above_half(errors, z, tail))
                else:
                    cdf = pm.logcdf(pm.Normal.dist(), z, warn_rvs=False)
            else:
                cdf = pm.logcdf(series.law, values, warn_rvs=False)
        except NotImplementedError:
            cdf = pt.constant(np.nan)
        log_variance = pt.constant(np.nan) if series.log_variance is None else series.log_variance
        return self._on_path([pt.broadcast_to(x, size) for x in (log_variance, cdf)])

    def _predictor(self, given: dict[Tensor, Any], nodes: Floats, weights: Floats) -> Any:
        """Return the function that takes the masses after time t - 1 to those before time t."""
        path = self.path
        kept: dict[Any, Any] = {}
        is_normal = path.steady.law.family == "normal"
        varies = bool(path.moving) or self._rho is not None
        if is_normal and varies:
            location, scale, *leverage = self._at_nodes([*self._moves, *self._shocks], given, nodes)
            if leverage:
                rho = leverage[1] * self.y.notna().to_numpy()[:-1, None]
                location = np.vstack(
                    [location[:1], location[1:] + scale[1:] * rho * leverage[0][:-1]]
                )
                scale = np.vstack([scale[:1] + 0 * rho[:1], scale[1:] * np.sqrt(1 - rho**2)])

        def advance(t: int, masses: Floats) -> Floats:
            live = np.flatnonzero(masses > _CUT)
            if t and is_normal and varies and (self._rho is not None or t >= len(path.heads)):
                sd = np.abs(scale[t, live, None])
                density = np.exp(-0.5 * ((nodes - location[t, live, None]) / sd) ** 2) / sd
                return masses[live] @ np.nan_to_num(density) * weights / np.sqrt(2 * np.pi)
            if t < len(path.heads) or varies:
                return masses[live] @ self._matrix(t, given, nodes, nodes[live]) * weights
            if not kept:
                kept[0] = self._matrix(t, given, nodes, nodes) * weights
            return masses @ kept[0]

        return advance

    def _matrix(self, t: int, given: dict[Tensor, Any], nodes: Floats, before: Floats) -> Floats:
        path = self.path
        density, inputs = self._transitions[min(t, len(path.heads))]
        changes = {x: like(x, pt.constant(v)) for x, v in given.items()}
        for x in path.moving:
            variable, axis, at = path.rows.leaves[x]
            changes[x] = like(
                x, substitute([variable.take(max(t + at.offset, 0), axis)], changes)[0]
            )
        pairs = np.tile(nodes, before.size), np.repeat(before, nodes.size)
        (values,) = Batched(substitute([density], changes), inputs)(pairs, pairs[0].size)
        return np.nan_to_num(np.exp(values)).reshape(before.size, nodes.size)

    def log_densities(
        self, values: Values, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, float]]:
        """Yield the log densities of each draw."""
        valid = self.is_valid(values)
        for i in range(count_of(values)):
            if i < valid.size and not valid[i]:
                yield np.full(len(self.y), -np.inf), 0.0
            else:
                rows, others = self.run(values, i)
                yield rows[:, columns.LOG_DENSITY], others

    def is_valid(self, values: Values) -> np.ndarray:
        """Apply the distributions' own checks of their parameters, along a typical path."""
        reading, path = self.fitted.reading, self.path
        laws = [
            pm.logp(reading.laws[x], x, warn_rvs=False)
            for x in (
                *path.variables,
                *(s.observed for s in self.measurements if s.law is reading.laws[s.observed]),
            )
        ]
        terms = self._on_path(laws) + self._terms
        checks = [checks_pass(terms)]
        checks += [~pt.isnan(x).any() for x in terms]
        (valid,) = substitute([pt.all(checks)], {self._h: like(self._h, self._typical)})
        count = min(count_of(values), _MOST_VALIDITY_VALUES // self.n)
        given = self.fitted.shapes_for([valid], count) | {x: v[:count] for x, v in values.items()}
        return in_chunks(valid, given, count)


def _update(masses: Floats, log_likelihood: Floats) -> tuple[Floats, float]:
    logs = np.log(masses) + log_likelihood
    if not np.isfinite(top := logs.max()):
        return masses, -np.inf
    weights = np.exp(logs - top)
    return weights / weights.sum(), top + np.log(weights.sum())


def _describe(row: Floats, predicted: Floats, filtered: Floats, h: Floats, log_cdf: Floats) -> None:
    """Fill a row's moments, over the nodes at which the model is defined."""
    for masses, parts in (
        (filtered, {columns.H_MEAN: h, columns.H_SQUARE: h**2, columns.VOLATILITY: np.exp(h / 2)}),
        (predicted, {columns.PREDICTED_VARIANCE: np.exp(h), columns.PIT: np.exp(log_cdf)}),
    ):
        for column, values in parts.items():
            live = (masses > 0) & ~np.isnan(values)
            row[column] = masses[live] @ values[live] / masses[live].sum()
