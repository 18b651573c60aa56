"""The observed series that a model's paths lie behind, and their log variances."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_sv.engine.errors import Errors
from pymc_sv.graph.algebra import Algebra
from pymc_sv.graph.laws import moments
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    evaluate,
    like,
    op_of,
    peel,
    sources,
    substitute,
)
from pymc_sv.graph.observations import observation_of
from pymc_sv.graph.rows import At, Rows
from pymc_sv.graph.surprise import variance_in_mean


class Series(NamedTuple):
    """An observed variable with a time axis.

    Where PyMC has split it at its NaN, ``name``, ``values`` and ``whole_log_variance`` are
    those of the whole. ``law`` and ``log_variance`` have ``length`` rows. Time is the
    first axis of the values and the log variances, and ``axis`` of the variable and its law.
    The log variances are those of the surprise; ``fault`` says why, if that is not known.
    """

    name: str
    observed: Tensor
    law: Tensor
    length: int
    values: np.ndarray
    log_variance: Tensor | None
    whole_log_variance: Tensor | None
    axis: int = 0
    fault: str = ""


def log_variance_of(law: Tensor) -> Tensor | None:
    """Return the log variance of each element of a law, given its parameters."""
    if (observation := observation_of(law)) and observation.errors is not Errors.SCALED_STUDENT:
        return observation.log_variance
    found = moments(law)
    return None if found is None else pt.log(found[1])


def latent_series(reading: Reading) -> set[Tensor]:
    """Return the paths, and the variables that would be paths or shocks but for a fault."""
    return {*reading.recurrent, *reading.faults, *(x for p in reading.paths for x in p.variables)}


def series_of(reading: Reading) -> list[Series]:
    """List the observed variables that involve a latent time series."""
    latent = latent_series(reading)
    return [
        _with_fresh_shocks(reading, _read_series(reading, y))
        for y in reading.data
        if y.ndim and not sources([reading.laws[y]]).isdisjoint(latent)
    ]


def returns_of(reading: Reading) -> list[Series]:
    """List the series whose variance moves with a latent one; if there is none, all of them."""
    series, latent = series_of(reading), latent_series(reading)
    return [
        x
        for x in series
        if x.log_variance is None or not sources([x.log_variance]).isdisjoint(latent)
    ] or series


def _has_time_last(reading: Reading, law: Tensor) -> bool:
    times = {(path.node, path.axis) for path in reading.paths}

    def follows_time(axis: int) -> bool:
        rows = Rows(reading, reading.path_nodes)
        rows(law, axis)
        return any((x.variable, x.axis) in times for x in rows.leaves.values() if not x.at.fixed)

    return not follows_time(0) and follows_time(1)


def _with_fresh_shocks(reading: Reading, series: Series) -> Series:
    """Add to a series' variance that of the shocks of the same time in its mean."""
    if series.log_variance is None:
        return series
    try:
        added = variance_in_mean(reading, series.law, series.axis, series.length)
        if added is not None and series.whole_log_variance is not series.log_variance:
            raise UnsupportedModelError("PyMC has split it at its gaps. Use sv.Returns for it.")
    except UnsupportedModelError as error:
        fault = f"The mean of '{series.name}' holds a shock whose variance is not known. {error}"
        return series._replace(whole_log_variance=None, fault=fault)
    if added is None:
        return series
    total = pt.log(pt.exp(series.log_variance) + added)
    return series._replace(log_variance=total, whole_log_variance=total)


def _read_series(reading: Reading, observed: Tensor) -> Series:
    law, values = reading.laws[observed], reading.data_values(observed)
    name, length = observed.name.removesuffix("_observed"), len(values)
    missing = next((x for x in reading.free if x.name == f"{name}_unobserved"), None)
    if observed.ndim == 2 and missing is None and _has_time_last(reading, law):
        found = log_variance_of(law)
        turned = None if found is None else pt.atleast_2d(found).T
        return Series(observed.name, observed, law, values.shape[1], values.T, turned, turned, 1)
    if missing is None or name not in reading.named:
        found = log_variance_of(law)
        return Series(observed.name, observed, law, length, values, found, found)
    whole = reading.named[name]
    (values,) = evaluate(
        [whole], {observed: values, missing: np.full(reading.shape(missing), np.nan)}
    )
    if type(op_of(law)).__name__ == "PartialObservedRV":
        law = law.owner.inputs[0]
        found = log_variance_of(law)
        return Series(name, observed, law, len(values), values, found, found)
    parts = {x: log_variance_of(reading.laws[x]) for x in (observed, missing)}
    joined = None
    if parts[observed] is not None:
        spread = {x: like(x, pt.broadcast_to(v, reading.shape(x))) for x, v in parts.items()}
        (joined,) = substitute([whole], spread)
    return Series(name, observed, law, length, values, parts[observed], joined)


def named_log_variance(reading: Reading, series: Series) -> tuple[str, float, float] | None:
    """Return the name of a variable x, and numbers a and b, if the log variance is a + b x.

    A trace keeps this in place of its model, so the proof is first tried at a random point.
    """
    if (form := _proved_form(reading, series)) is None:
        return None
    variable = ({x.name: x for x in reading.free} | reading.named)[form[0]]
    pair, rng = [series.whole_log_variance, variable], np.random.default_rng(0)
    if peel(pair[0]) is peel(variable):
        return form
    point = {
        x: reading.data_values(x)
        if x in reading.data
        else rng.uniform(0.2, 0.8, reading.shape(x)).astype(x.dtype)
        for x in ancestors(pair)
        if x in reading.laws
    }
    right, x = evaluate(pair, point)
    agrees = np.isclose(right, form[1] + form[2] * x, 1e-6, 1e-6) | ~np.isfinite(right)
    return form if agrees.all() else None


def _proved_form(reading: Reading, series: Series) -> tuple[str, float, float] | None:
    named = {x: x.name for x in reading.free} | {x: name for name, x in reading.named.items()}
    log_variance = series.whole_log_variance
    if log_variance is None or not log_variance.ndim:
        return None
    for variable, name in named.items():
        if variable.ndim != log_variance.ndim or peel(variable) not in sources([log_variance]):
            continue
        if peel(variable) is peel(log_variance):
            return name, 0.0, 1.0
        rows = Rows(reading, {variable, peel(variable)})
        algebra = Algebra(rows, expands_logs=True)
        form = algebra(rows(log_variance))
        if len(rows.leaves) == 1 and reading.shape(variable) == series.values.shape:
            ((leaf, (_, axis, at)),) = rows.leaves.items()
            parts = algebra.split(form, leaf)
            if parts and (axis, at) == (0, At()) and all(set(part) <= {()} for part in parts):
                return name, *(float(part.get((), 0)) for part in parts)  # type: ignore[return-value]
    return None
