"""Marginal likelihoods and Bayes factors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logsumexp

from pymc_sv._compat import Trace, effective_size
from pymc_sv.analysis import filtering
from pymc_sv.analysis.equations import Univariate
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.lattice import read_univariate
from pymc_sv.analysis.marginal_posterior import MarginalPosterior
from pymc_sv.analysis.models import PRIORS
from pymc_sv.engine.adaptation.student_fit import (
    draw_mixture,
    fit_student_mixture,
    mixture_log_density,
)
from pymc_sv.kernels.jit import Floats
from pymc_sv.notices import warn
from pymc_sv.options import choice, whole_number

_BATCH, _MOST_DRAWS, _WANTED_ERROR = 200, 4000, 0.025
_WANTED_NOISY_ERROR = 0.08
_FEWEST_POSTERIOR_DRAWS = 100


@dataclass(frozen=True)
class Evidence:
    """The result of :func:`marginal_likelihood`.

    Attributes
    ----------
    log_evidence, se : float
        The log marginal likelihood and its Monte Carlo standard error.
    log_likelihood : float
        The log likelihood at the posterior median.
    method : str
    """

    log_evidence: float
    se: float
    log_likelihood: float
    method: str


def marginal_likelihood(
    idata: Trace,
    *,
    method: str = "importance",
    draws: int | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> Evidence:
    """Estimate the log marginal likelihood of a univariate fit.

    A filter integrates the path out, which leaves an integral over a few parameters.

    Parameters
    ----------
    idata : InferenceData or DataTree
    method : {"importance", "chib"}, default "importance"
        Importance sampling from a Student-t mixture fitted to the posterior draws; or
        Chib's identity, with the posterior ordinate of Chib and Jeliazkov (2001).
    draws : int, optional
        Parameter values to try. By default enough for a standard error of 0.025, up to 4,000;
        or of 0.08 where the likelihood needs a particle filter.
    model : pm.Model, optional
        Needed only if the trace is not from a ready-made model, or has a prior that
        could not be stored.
    random_seed : int or Generator, optional

    Returns
    -------
    Evidence
        With ``log_evidence`` and ``se``.
    """
    return _estimate(
        read_univariate(Fitted(idata, model, PRIORS)),
        method,
        draws,
        np.random.default_rng(random_seed),
    )


def _estimate(
    model: Univariate, method: str, draws: int | None, rng: np.random.Generator
) -> Evidence:
    method, posterior = (
        choice("method", method, ("importance", "chib")),
        MarginalPosterior(model, rng),
    )
    centre = np.median(posterior.draws, axis=0, keepdims=True)
    log_likelihood, log_prior = (float(x[0]) for x in posterior.parts(centre))
    noisy, likelihood_error = model.is_noisy, 0.0
    if noisy:
        if method == "chib":
            raise ValueError(
                "Chib's method needs an exact likelihood, so a first-order path. Use "
                "method='importance'."
            )
        estimate = filtering.log_likelihood_of(model, None, 2000, rng)
        log_likelihood, likelihood_error = float(estimate), estimate.se
    if not centre.size:
        return Evidence(log_likelihood, likelihood_error, log_likelihood, method)
    if len(np.unique(posterior.draws, axis=0)) < _FEWEST_POSTERIOR_DRAWS / 2:
        raise ValueError(
            f"The trace has too few distinct draws. Sample at least {_FEWEST_POSTERIOR_DRAWS}."
        )
    # Chib's average over draws that the proposal was fitted to would flatter the proposal.
    seen, sample = np.array_split(posterior.draws, 2) if method == "chib" else [posterior.draws] * 2
    seen, sample = rng.permutation(seen), rng.permutation(sample)
    mixture = fit_student_mixture(seen[:4000], np.diag(seen.var(axis=0)))

    def log_weights(z: Floats) -> Floats:
        return posterior(z) - mixture_log_density(mixture, z)

    def from_proposal(start: int, count: int) -> Floats:
        return log_weights(draw_mixture(mixture, rng, count))

    if method == "importance":
        value, se = _log_mean(
            from_proposal, draws, _WANTED_NOISY_ERROR if noisy else _WANTED_ERROR, _MOST_DRAWS
        )
    else:
        # The ordinate is q(centre) E_posterior[accept a move to it] / E_q[accept a move from it].
        at_centre = log_likelihood + log_prior - mixture_log_density(mixture, centre)[0]
        arrive, arrive_se = _log_mean(
            lambda start, count: np.minimum(
                at_centre - log_weights(sample[start : start + count]), 0
            ),
            draws and min(draws, len(sample)),
            _WANTED_ERROR / 2,
            min(_MOST_DRAWS, len(sample)),
            _shortfall(posterior.draws, len(sample)),
        )
        leave, leave_se = _log_mean(
            lambda *batch: np.minimum(from_proposal(*batch) - at_centre, 0),
            draws,
            0.85 * _WANTED_ERROR,
            _MOST_DRAWS,
        )
        value, se = at_centre - arrive + leave, float(np.hypot(arrive_se, leave_se))
    if not se < 0.2:
        warn(
            f"The evidence has a standard error of {se:.2f}. Take more posterior draws, or raise "
            "draws=."
        )
    log_mass, mass_error = posterior.log_valid_mass()
    return Evidence(
        float(value - log_mass), float(np.hypot(se, mass_error)), log_likelihood, method
    )


def _shortfall(draws: Floats, count: int) -> float:
    """Return what autocorrelation adds to the variance of a mean of ``count`` standard draws."""
    inefficiency = len(draws) / min(effective_size(x[None]) for x in draws.T)
    return max(inefficiency - 1, 0.0) / count


def _log_mean(
    batch: Callable[[int, int], Floats],
    draws: int | None,
    wanted: float,
    most: int,
    shortfall: float = 0.0,
) -> tuple[float, float]:
    """Return the log of a mean and its error, from batches of log values."""
    values, most = np.empty(0), most if draws is None else whole_number("draws", draws, 10)
    while values.size < most:
        values = np.append(values, batch(values.size, min(_BATCH, most - values.size)))
        log_mean = logsumexp(values) - np.log(values.size)
        error = np.exp(values - log_mean).std(ddof=1) / np.sqrt(values.size)
        if draws is None and error <= wanted and values.size > _BATCH:
            break
    return float(log_mean), float(error * np.sqrt(1 + shortfall * values.size))


def bayes_factors(
    fits: Mapping[str, Trace], *, models: Mapping[str, pm.Model] | None = None, **kwargs: Any
) -> pd.DataFrame:
    """Compare fits to the same returns by their marginal likelihoods.

    Parameters
    ----------
    fits : dict
        Traces by label.
    models : dict, optional
        By the same labels, the models of traces that need one.
    **kwargs
        ``method``, ``draws`` and ``random_seed``, as in :func:`marginal_likelihood`.

    Returns
    -------
    pandas.DataFrame
        A row per fit: ``log_likelihood`` at the posterior median, ``log_evidence``, ``se``,
        ``probability`` under equal prior odds, and a column ``vs <label>`` per fit with
        the base-10 log of the Bayes factor for the row against it.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError(
            "Pass a dict of at least two traces, such as {'sv': first, 'leverage': second}."
        )
    for label in (models or {}).keys() - fits.keys():
        raise ValueError(f"models has '{label}', but the fits are {list(fits)}.")
    fitted = {
        label: read_univariate(Fitted(fit, (models or {}).get(label), PRIORS))
        for label, fit in fits.items()
    }
    _refuse_different_data(fitted)
    rng = np.random.default_rng(kwargs.pop("random_seed", None))
    options = {"method": "importance", "draws": None, **kwargs}
    results = {label: vars(_estimate(fit, rng=rng, **options)) for label, fit in fitted.items()}
    table = pd.DataFrame.from_dict(results, orient="index")[
        ["log_likelihood", "log_evidence", "se"]
    ]
    evidence = table["log_evidence"]
    table["probability"] = np.exp(evidence - logsumexp(evidence))
    for label in fits:
        table[f"vs {label}"] = (evidence - evidence[label]) / np.log(10)
    return table.rename_axis("model")


def _refuse_different_data(fitted: Mapping[str, Univariate]) -> None:
    (first_label, first), *others = fitted.items()
    for label, fit in others:
        if not (
            np.array_equal(fit.y, first.y, equal_nan=True)
            and _other_data(fit) == _other_data(first)
        ):
            fault = "different data"
        elif (fit.y == 0).any() and fit.threshold != first.threshold:
            fault = "data whose zeros are treated differently"
        else:
            continue
        raise ValueError(
            f"'{label}' and '{first_label}' were fitted to {fault}, so their marginal likelihoods "
            "cannot be compared. Fit each model to the same series, with the same zeros options."
        )


def _other_data(model: Univariate) -> set[bytes]:
    return {x.values.tobytes() for x in model.measurements if x.name != model.series.name}
