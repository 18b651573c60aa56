"""A univariate model with its path integrated out: what filters, scores and evidence work from.

:class:`Standard` is the form that the compiled filters take, where the reading proves it.
:mod:`pymc_sv.analysis.lattice` serves every other model whose state is one-dimensional.
"""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_sv.analysis.filter_states import log_densities
from pymc_sv.analysis.fitted import Fitted, in_chunks
from pymc_sv.analysis.trial import is_due, try_reading
from pymc_sv.engine.errors import Errors
from pymc_sv.graph.algebra import Polynomial, add, multiply, number, subtract
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    depends_on,
    evaluate,
    evaluate_draws,
    like,
    sources,
    substitute,
)
from pymc_sv.graph.observations import Link, View, observation_of, read_link
from pymc_sv.graph.paths import Path
from pymc_sv.graph.rows import At
from pymc_sv.graph.series import Series, series_of
from pymc_sv.kernels.jit import Floats
from pymc_sv.models.process import Process
from pymc_sv.series import default_zero_threshold

Values = Mapping[Tensor, np.ndarray]


def count_of(values: Values) -> int:
    """Return the number of draws; one if there are no parameters."""
    return len(next(iter(values.values()))) if values else 1


def _several_series(series: Series) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"'{series.name}' has several series, and this needs one. Fit each by itself."
    )


class Univariate:
    """One path, the series that it lies behind, and the parameters of both.

    Attributes
    ----------
    y : pandas.Series
        The returns as the likelihood saw them: NaN in gaps, and for zeros that count as gaps.
    threshold : float
        The size below which a zero is censored; 0 if zeros are kept.
    integrated : list
        The free variables that the likelihood integrates out.
    parameters : list
        The other free variables that it involves.
    is_noisy : bool
        Whether the likelihood is only estimated.
    """

    is_noisy = False

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, reading = fitted, fitted.reading
        if len(fitted.returns) == 1 and fitted.returns[0].values.ndim > 1:
            raise _several_series(fitted.returns[0])
        if len(reading.paths) != 1 or len(fitted.returns) != 1 or reading.faults:
            faults = "".join(f" {fault}" for fault in dict.fromkeys(reading.faults.values()))
            raise UnsupportedModelError(
                f"This needs a univariate model, but the model has the paths "
                f"{[x.name for x in reading.paths]} behind the returns "
                f"{[x.name for x in fitted.returns]}.{faults} Fit each series by itself."
            )
        (self.path,), (self.series,) = reading.paths, fitted.returns
        path, self.measurements = self.path, series_of(reading)
        if path.node.ndim > 1 and not path.is_summed:
            raise _several_series(self.series)
        for potential, term in zip(reading.model.potentials, reading.terms, strict=True):
            if depends_on(term, path.variables):
                raise UnsupportedModelError(
                    f"The Potential '{potential}' involves '{path.name}', so the model has no "
                    "likelihood of the returns alone. Write it as an observed variable."
                )
        self.y = pd.Series(
            self.series.values, fitted.time_of(self.series), name=self.series.name, dtype=float
        )
        self.observation = observation = observation_of(self.series.law)
        if observation and observation.other_terms:
            raise UnsupportedModelError(
                "The filters do not take zeros='no_trade'. With zeros='missing' the path and its "
                "parameters have the same posterior, so fit that for filters and evidence."
            )
        self.zeros, self.threshold = observation.zeros if observation else "keep", 0.0
        if self.zeros == "missing":
            self.y = self.y.mask(self.y == 0)
        elif observation and self.zeros == "censor":
            given = float(evaluate([observation.threshold], {})[0])
            self.threshold = given or default_zero_threshold(self.y.to_numpy())
        self.is_proper = all(c.law.family != "flat" for c in path.heads)
        self.integrated = [*path.variables, *self._leaves()]

    def _leaves(self) -> list[Tensor]:
        """List the free variables that involve the path, on which nothing may depend."""
        reading, path = self.fitted.reading, self.path
        used = sources([*reading.laws.values(), *reading.terms])
        children = [
            x
            for x in reading.free
            if x not in path.variables and depends_on(reading.laws[x], path.variables)
        ]
        for x in (x for x in children if x in used):
            raise UnsupportedModelError(
                f"'{x}' is a second latent state beside '{path.name}', and the filters take one. "
                "Compare such models by their forecasts."
            )
        return children

    def find_parameters(self, expressions: list[Tensor]) -> None:
        """Find the parameters, and refuse a second state among them."""
        reading, found = self.fitted.reading, sources(expressions)
        self.parameters = [x for x in reading.free if x in found and x not in self.integrated]
        n = len(self.y)
        for x in self.parameters:
            if x.dtype != "float64" or (n > 10 and {n - 1, n} & set(reading.shape(x))):
                raise UnsupportedModelError(
                    f"'{self.series.name}' depends on '{x}', which is discrete or a second latent "
                    "state, and the filters take one continuous state. Compare such models by "
                    "their forecasts."
                )

    def require_proper(self) -> None:
        """Refuse a likelihood that has no scale."""
        if not self.is_proper:
            raise UnsupportedModelError(
                f"'{self.path.name}' has a flat start, so the returns have no proper likelihood. "
                "Give it a normal one."
            )

    def draws(self) -> dict[Tensor, np.ndarray]:
        """Return the parameters' posterior draws."""
        return {x: self.fitted.of(x) for x in self.parameters}

    def log_densities(
        self, values: Values, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, float]]:
        """Yield for each draw the returns' one-step log densities, and that of all other data."""
        raise NotImplementedError

    def is_valid(self, values: Values) -> np.ndarray:
        """Tell, for as many of the draws as is cheap, whether the model has a density there."""
        raise NotImplementedError


class Standard(Univariate):
    """A linear Gaussian or state-dependent path under one series of the kernels' errors."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        path, reading = self.path, fitted.reading
        link = (
            read_link(reading, path, self.series.observed) if len(self.measurements) < 3 else None
        )
        is_whole = self.series.length == len(self.y) == reading.shape(path.node)[0]
        has_tables = path.dynamics is not None or bool(path.recipe and path.recipe.kernel)
        is_plain = all(x in reading.untransformed for x in path.variables)
        if not (
            link and link.is_affine and link.is_aligned and is_whole and has_tables and is_plain
        ):
            raise NotStandardError
        self.link, observation = link, link.observation
        self.integrated += [] if observation.scales is None else [observation.scales]
        self._scalars = [
            *_tables(path, link),
            pt.stack(observation.shape),
            *_loadings(reading, path, link),
        ]
        zero = link.coordinate.path(pt.zeros(reading.shape(path.node)))
        mean, offset = substitute(
            [observation.mean, observation.log_variance], {path.node: like(path.node, zero)}
        )
        offset = offset if link.has_offset else pt.zeros(())
        self.profiles = [
            pt.broadcast_to(x.astype("float64"), (len(self.y),)) for x in (mean, offset)
        ]
        self.measurement = next((x for x in self.measurements if x.name != self.series.name), None)
        if self.measurement:
            self.profiles += self._measured(self.measurement, zero)
        self._profiles = pt.stack(self.profiles)
        if not sources([self._profiles]).isdisjoint(self.integrated):
            raise NotStandardError
        self.find_parameters([*self._scalars, self._profiles])
        self.is_noisy = bool(path.recipe and path.recipe.kernel)
        if is_due(fitted, "filter"):
            try_reading(fitted, self.series, "its filter", self._as_filtered)

    def _as_filtered(self, point: Values) -> list[Floats]:
        """Return the mean and the log variance that the filters give the returns at a point."""
        values, node = {x: point[x][None] for x in self.parameters}, self.path.node
        state = node.sum(axis=1) if self.path.is_summed else self.link.coordinate.state(node)
        process = self.process(values)
        mean, offset = self.base(values, process)[0, :2]
        log_variance = evaluate([state], point)[0] + offset
        return [mean + process[0].premium(log_variance), log_variance]

    def _measured(self, series: Series, zero: Tensor) -> list[Tensor]:
        """Prove that a series is the state plus normal noise; return its bias and precision."""
        reading, path, seen = self.fitted.reading, self.path, observation_of(series.law)
        is_plain = (
            seen and seen.errors is Errors.NORMAL and seen.rho is None and seen.zeros == "keep"
        )
        is_whole = series.values.shape == self.y.shape and series.length == len(self.y)
        if not (seen and is_plain and is_whole and seen.mean.ndim == 1):
            raise NotStandardError
        view = View(reading, path, seen.mean)
        if view.leaf is None or view.rows.leaves[view.leaf].at != At():
            raise NotStandardError
        state = view.leaf.sum() if path.is_summed else self.link.coordinate.state(view.leaf)
        if view.algebra.involves(
            subtract(view.algebra(view.row), view.algebra(state)), [view.leaf]
        ):
            raise NotStandardError
        (bias,) = substitute([seen.mean], {path.node: like(path.node, zero)})
        return [pt.broadcast_to(x, self.y.shape) for x in (bias, pt.exp(-seen.log_variance))]

    def process(self, values: Values) -> Process:
        """Return the process of each draw, in terms of the log variance less its offset."""
        given = self._with_shapes(self._scalars, values)
        drift, sd, coefficients, rho, shape, *loadings = evaluate_draws(
            self._scalars, given, count_of(values)
        )
        errors, tail = self.link.observation.errors, shape[:, 0]
        unit_scale = ~(tail > 2) & (errors is Errors.SCALED_STUDENT)
        kernel = self.path.recipe and self.path.recipe.kernel
        level, loading, premium = self._rescaled(loadings, tail)
        return Process(
            *(drift, sd, coefficients, rho, level, loading, premium),
            errors=errors,
            shape=shape,
            state_dependent=bool(kernel and kernel[0] == "state_dependent"),
            unit_scale=unit_scale,
        )

    def widening(self, nu: Any) -> Any:
        """Return the log of a ``pm.StudentT``'s variance over its squared scale, if it has one."""
        if self.link.observation.errors is not Errors.SCALED_STUDENT:
            return np.zeros(np.shape(nu))
        with np.errstate(all="ignore"):
            return np.where(nu > 2, np.log(nu / (nu - 2)), 0.0)

    def _rescaled(self, loadings: list[Floats], nu: Floats) -> list[Floats]:
        factors = np.exp(-np.outer([0.5, 1.0, 0.0], self.widening(nu)))
        return [loading * factor for loading, factor in zip(loadings, factors, strict=True)]

    def _with_shapes(self, expressions: list[Tensor], values: Values) -> dict[Tensor, np.ndarray]:
        return self.fitted.shapes_for(expressions, count_of(values)) | dict(values)

    def base(self, values: Values, process: Process) -> np.ndarray:
        """Return each draw's rows of base means and offsets."""
        given = self._with_shapes([self._profiles], values)
        mean, offset, *noise = in_chunks(self._profiles, given, count_of(values)).transpose(1, 2, 0)
        offset = offset + self.widening(process.tail)
        rows = [mean - process.premium(offset), offset]
        if self.measurement:
            rows += measured_rows(self.measurement.values[:, None], offset, *noise)
        return np.array(rows).transpose(2, 0, 1)

    def log_densities(
        self, values: Values, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, float]]:
        """Yield the log densities of each draw."""
        process, y = self.process(values), self.y.to_numpy()
        for i, base in enumerate(self.base(values, process)):
            if not np.isfinite(base).all():
                yield np.full(y.size, -np.inf), 0.0
                continue
            own = joint = log_densities(process[i], self.threshold, y, base, rng)
            if self.measurement and np.isfinite(joint).all():
                own = log_densities(process[i], self.threshold, y, base, rng, of_returns_alone=True)
            yield own, 0.0 if own is joint else joint.sum() - own.sum()

    def is_valid(self, values: Values) -> np.ndarray:
        """Check the process, and on fewer draws an offset that a sign could spoil."""
        if not (self.link.has_offset and self.link.observation.zeros == "keep"):
            return self.process(values).is_valid()
        values = {x: draws[: 20_000_000 // len(self.y)] for x, draws in values.items()}
        process = self.process(values)
        return process.is_valid() & ~np.isnan(self.base(values, process)[:, 1]).any(axis=1)


def measured_rows(values: Floats, offset: Any, bias: Floats, precision: Floats) -> list[Floats]:
    """Return the rows of a measurement, as the filters take them."""
    return [np.nan_to_num(values) - bias + offset, precision * ~np.isnan(values)]


class NotStandardError(Exception):
    """The compiled filters cannot take this model."""


def _tables(path: Path, link: Link) -> list[Tensor]:
    """Return the tables of :class:`Process`."""
    rho = pt.zeros(()) if link.observation.rho is None else link.observation.rho
    kernel = path.recipe and path.recipe.kernel
    if kernel and kernel[0] == "banded":
        return [*kernel[1], rho + pt.zeros_like(kernel[1][0][0])]
    dynamics, sign, conditions = (
        (kernel[1], 1.0, []) if kernel else link.coordinate.first_order(path)
    )
    drift, phi, sigma, start_mean, start_sd = (x.astype("float64").sum() for x in dynamics)
    sigma = pt.switch(pt.all([np.array(True), *map(pt.all, conditions)]), sigma, np.nan)
    tables = [
        pt.stack([start_mean, drift]),
        pt.stack([start_sd, sigma]),
        pt.stack([0.0, phi])[:, None],
    ]
    return [*(x[:, None] for x in tables), (rho * sign).reshape((1,))]


def _loadings(reading: Any, path: Path, link: Link) -> list[Tensor]:
    """Prove the mean linear in exp(h / 2), exp(h) and h, and return those coefficients."""
    observation = link.observation
    if not depends_on(observation.mean, [path.node, *path.variables]):
        return [pt.zeros(())] * 3
    view = View(
        reading,
        path,
        pt.stack(
            [observation.mean + 0 * observation.log_variance, observation.log_variance], axis=1
        ),
    )
    if view.leaf is None:
        raise NotStandardError
    algebra = view.algebra
    mean, log_variance = (
        algebra(view.rows(x)) for x in (observation.mean, observation.log_variance)
    )
    loadings: list[Polynomial] = [{}, {}, {}]
    for monomial, coefficient in mean.items():
        own = tuple(factor for factor in monomial if algebra.involves([(factor,)], [view.leaf]))
        rest = {tuple(factor for factor in monomial if factor not in own): coefficient}
        if not own:
            continue
        if algebra.involves(rest, view.moving):
            raise NotStandardError
        if {own: 1} == algebra(view.leaf):
            loadings[2] = add(
                loadings[2], multiply(rest, algebra.inverse(algebra(link.coordinate.slope)))
            )
            continue
        size = algebra.log(algebra.expression({own: Fraction(1)}))
        for place, power in enumerate((0.5, 1.0)):
            remainder = subtract(size, multiply(number(power), log_variance))
            if not algebra.involves(remainder, view.moving):
                loadings[place] = add(
                    loadings[place], multiply(rest, algebra(pt.exp(algebra.expression(remainder))))
                )
                break
        else:
            raise NotStandardError
    return [algebra.expression(x).sum() for x in loadings]
