"""Multivariate SV in Cholesky form, with time-varying correlations (Tsay, 2010, 12.7.2).

Each series, less its mean, is regressed on the series before it:

    a[i, t] = sum over j < i of q[i, j, t] a[j, t] + exp(h[i, t] / 2) eps[i, t].

With A = I - q, the covariance is A^-1 diag(exp(h)) A^-T. The equations share no
path, so each is a univariate problem.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.distributions.recursion import DynamicCoefficients
from pymc_sv.distributions.returns import Returns
from pymc_sv.files import safe_name
from pymc_sv.labels import aligned, is_labelled
from pymc_sv.models.priors import DEFAULTS, check_prior_names, declare_stored
from pymc_sv.models.simulation import continue_process, simulate, time_index
from pymc_sv.models.spec import described_model, zones
from pymc_sv.models.stored import StoredFit
from pymc_sv.options import choice, whole_number
from pymc_sv.series import as_frame, as_returns, instants_of

_PRIOR_KEYS = ("mu", "phi", "sigma", "sigma2", "q_mu", "q_phi", "q_sigma", "q_sigma2")


def build_cholesky_model(
    frame: Any, *, mean: str = "zero", priors: Mapping[str, Any] | None = None
) -> pm.Model:
    """Build a multivariate SV model whose correlations vary in time.

    Each series is regressed on those before it, with AR(1) coefficients and SV
    errors. The result therefore depends on the order of the columns.

    Parameters
    ----------
    frame : DataFrame
        Two or more series of returns, without gaps.
    mean : {"zero", "constant"}, default "zero"
    priors : dict, optional
        As in :func:`build_model`, applied to each series: ``mu``, ``phi`` and ``sigma``
        of the log variances; ``q_mu``, ``q_phi`` and ``q_sigma`` of the coefficients;
        and ``beta``, the means.

    Returns
    -------
    pm.Model
        For a column USD it has ``h_USD``, ``mu_USD``, ``q_USD``, ``q_mu_USD`` and so on.
        Sample it with :func:`sample`, and pass the trace to :func:`covariances`.
    """
    instants = instants_of(frame)
    frame, priors = _complete_frame(frame), dict(priors or {})
    names, has_mean = list(frame.columns), choice("mean", mean, ("zero", "constant")) == "constant"
    check_prior_names(priors, [*_PRIOR_KEYS, *["beta"] * has_mean])
    sizes = np.sqrt((frame**2).mean().to_numpy())
    by_series = {
        key: aligned(x, {"series": names}, f"priors['{key}']")
        for key, x in priors.items()
        if is_labelled(x) and key != "beta"
    }
    coords = {"time": frame.index.to_numpy(), "series": names}
    with described_model("cholesky", coords, series=names, mean=mean, **zones(instants)) as model:
        means = pt.zeros(len(names))
        if has_mean:
            means = declare_stored(
                "beta", {"beta": pm.Normal.dist(0, 10 * sizes)} | priors, dims="series"
            )
        for i, name in enumerate(names):
            location = means[i]
            priors |= {key: values[i] for key, values in by_series.items()}
            if i:
                model.add_coord(f"before_{name}", names[:i])
                q = _declare_coefficients(name, sizes[i] / sizes[:i], priors)
                location += (q * (frame.to_numpy()[:, :i] - means[:i])).sum(axis=1)
            given = {"mu": pm.Normal.dist(2 * np.log(sizes[i]), 10)} | priors
            parameters = (declare_stored(key, given, f"_{name}") for key in ("mu", "phi", "sigma"))
            h = LogVolatility(f"h_{name}", *parameters, dims="time")
            # Away from the first series a zero is no small shock, since its mean is not zero.
            Returns(
                f"y_{name}",
                h,
                mean=location,
                zeros="keep" if i else "censor",
                observed=frame[name],
                dims="time",
            )
    return model


def _complete_frame(frame: Any) -> pd.DataFrame:
    frame = as_frame(frame)
    names = [safe_name(column) for column in frame]
    if len(set(names)) < max(len(names), 2):
        raise ValueError(
            f"The frame needs two or more columns with distinct plain names, but has {names}."
        )
    columns = [as_returns(frame[column], f"The returns in {column!r}") for column in frame]
    frame = pd.DataFrame(np.column_stack(columns), frame.index, names)
    for name in frame.columns[frame.isna().any()]:
        raise ValueError(
            f"'{name}' has gaps, and later series are regressed on it. Use frame.dropna()."
        )
    if np.linalg.matrix_rank(frame / frame.std()) < len(names):
        raise ValueError("One column is a linear combination of the others. Drop it.")
    return frame


def _declare_coefficients(name: str, ratios: np.ndarray, priors: Mapping[str, Any]) -> Any:
    defaults = {
        "q_mu": pm.Normal.dist(0, ratios),
        "q_phi": DEFAULTS["phi"](),
        "q_sigma": pm.HalfNormal.dist(ratios / 2),
    }
    parameters = (
        declare_stored(key, defaults | dict(priors), f"_{name}", f"before_{name}")
        for key in defaults
    )
    return DynamicCoefficients(f"q_{name}", *parameters, dims=("time", f"before_{name}"))


def covariance_root(h: list[np.ndarray], q: list[np.ndarray]) -> np.ndarray:
    """Return the lower Cholesky factor of the covariance, on the last two axes.

    ``h`` has an array per series, and ``q`` one per series but the first, with the regressor last.
    """
    root = np.zeros((*h[0].shape, len(h), len(h)))
    for i, log_variance in enumerate(h):
        root[..., i, i] = np.exp(log_variance / 2)
        if i:
            root[..., i, :i] = np.einsum("...j,...jk->...k", q[i - 1], root[..., :i, :i])
    return root


def simulate_cholesky(
    n: int | pd.Index,
    series: int = 2,
    *,
    mu: float = 0.0,
    phi: float = 0.97,
    sigma: float = 0.2,
    q_mu: float = 0.5,
    q_phi: float = 0.98,
    q_sigma: float = 0.05,
    random_seed: Any = None,
) -> xr.Dataset:
    """Simulate the model of :func:`build_cholesky_model`, alike for each series.

    Parameters
    ----------
    n : int or pandas.Index
        The length, or the dates.
    series : int, default 2
    mu, phi, sigma, q_mu, q_phi, q_sigma : float
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        ``y`` by time and series, and the true ``covariance``. ``result["y"].to_pandas()`` is a
        frame.
    """
    index, rng, count = (
        time_index(n),
        np.random.default_rng(random_seed),
        whole_number("series", series, 2),
    )

    def path(mu: float, phi: float, sigma: float) -> np.ndarray:
        return simulate(index, mu=mu, phi=phi, sigma=sigma, random_seed=rng)["h"].to_numpy()

    h = [path(mu, phi, sigma) for _ in range(count)]
    root = covariance_root(
        h,
        [np.column_stack([path(q_mu, q_phi, q_sigma) for _ in range(i)]) for i in range(1, count)],
    )
    names = [f"s{i + 1}" for i in range(count)]
    return _dataset(root, 0.0, names, ("time",), rng).assign_coords(time=index.to_numpy())


def _dataset(
    root: np.ndarray, mean: Any, names: list[str], dims: tuple[str, ...], rng: np.random.Generator
) -> xr.Dataset:
    y = mean + np.einsum("...ij,...j->...i", root, rng.standard_normal(root.shape[:-1]))
    variables = {
        "y": ((*dims, "series"), y),
        "covariance": ((*dims, "series", "other"), root @ root.swapaxes(-1, -2)),
    }
    return xr.Dataset(variables, {"series": names, "other": names})


def continue_cholesky(
    fit: StoredFit, index: pd.Index, regressors: Any, rng: np.random.Generator
) -> xr.Dataset:
    """Draw future returns and covariances."""
    names, none = fit.description["series"], np.zeros(fit.count)
    h, q = [], []
    for i, name in enumerate(names):
        h.append(
            continue_process(
                fit.process("", f"_{name}"),
                fit.recent(f"h_{name}")[..., None],
                none,
                len(index),
                rng,
            )[0]
        )
        if i:
            process, states = fit.process("q_", f"_{name}"), [fit.recent(f"q_{name}")]
            for _ in index:
                states.append(process.advance(states[-1], process.innovations(none, rng)))
            q.append(np.concatenate(states[1:], axis=1))
    mean = fit["beta"][:, None] if fit.description["mean"] == "constant" else 0.0
    return _dataset(covariance_root(h, q), mean, names, ("path", "time"), rng)
