"""A VAR's future: its coefficients and volatilities first, and then the series given those."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv.models.axes import drifting_names
from pymc_sv.models.design import future_regressors
from pymc_sv.models.spec import instants_at
from pymc_sv.models.stored import StoredFit
from pymc_sv.models.var import error_log_variance, impact_matrix


class Equations(NamedTuple):
    """Each future's equations, which make its series affine in the orthogonal shocks.

    Attributes
    ----------
    coefficients : ndarray
        (future, time, regressor, series), with one time if they are constant.
    q : ndarray
        (future, time, pair), likewise.
    recent : ndarray
        (future, lag and series): the values before the first time, latest first.
    known : ndarray
        (time, regressor): the constant and the exogenous regressors.
    """

    coefficients: np.ndarray
    q: np.ndarray
    recent: np.ndarray
    known: np.ndarray

    def of(self, futures: np.ndarray | slice) -> "Equations":
        """Return those of some futures."""
        return Equations(
            self.coefficients[futures], self.q[futures], self.recent[futures], self.known
        )

    @property
    def impact(self) -> np.ndarray:
        """(future, time, series, shock), with one time if it is constant."""
        return impact_matrix(self.q, self.coefficients.shape[-1])

    def at(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of the lags at a time, and those of the known regressors."""
        table, width = self.coefficients[:, t % self.coefficients.shape[1]], self.recent.shape[1]
        return table[:, :width], table[:, width:]

    def series(self, shocks: np.ndarray) -> np.ndarray:
        """Run the recursion on shocks by future, time and series."""
        y, recent = (self.impact @ shocks[..., None])[..., 0], self.recent
        for t, row in enumerate(self.known):
            slopes, others = self.at(t)
            y[:, t] += (recent[:, None] @ slopes)[:, 0] + row @ others
            recent = np.hstack([y[:, t], recent[:, : -y.shape[-1]]])
        return y


def future_equations(
    fit: StoredFit, index: pd.Index, regressors: object, rng: np.random.Generator
) -> Equations:
    """Draw any drift of the coefficients, and gather the rest."""
    description = fit.description
    if own := description.get("own_paths"):
        raise ValueError(
            f"A function in priors= declared {own}, so the trace does not say what comes after the "
            "sample. To forecast, use volatility= and drift= with their own paths."
        )
    count, row = len(description["series"]), fit["next_regressors"]
    last = fit.observed["y"].values[-1]
    if (
        not np.allclose(np.where(np.isnan(last), row[0, :count], last), row[0, :count])
        and "next_regressors" in fit.constants
    ):
        raise ValueError(
            "The trace's last row is not the one that the VAR continues from, since its series "
            "were both renamed and reordered, or its times cut. Pass it as it was sampled."
        )

    def path(name: str, scale: str) -> np.ndarray:
        if name not in drifting_names(description):
            return fit[name][:, None]
        sd = np.multiply.outer(fit[scale], fit.constants[f"{scale}_units"].values)[:, None]
        steps = rng.standard_normal((fit.count, len(index), *sd.shape[2:]))
        return fit.recent(name) + sd * steps.cumsum(axis=1)

    names, instants = description.get("regressors", []), instants_at(description, index)
    known = np.column_stack(
        [np.ones(len(index)), future_regressors(names, regressors, index, instants)]
    )
    recent = row[:, : count * description["lags"]]
    return Equations(path("coefficients", "drift"), path("q", "q_drift"), recent, known)


def future_variances(
    fit: StoredFit, horizon: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw ``h``, and the shocks' variances with any Student-t multipliers; (future, time, k)."""
    mu, phi, sigma, h = fit["mu"], fit["phi"], fit["sigma"], fit.recent("h")[:, 0]
    volatility, count = fit.description.get("volatility"), h.shape[1]
    shape = (fit.count, horizon, 1 if volatility == "common" else count)
    noise = rng.standard_normal(shape)
    if volatility == "correlated":
        lower = np.tile(np.eye(count), (fit.count, 1, 1))
        lower[:, *np.tril_indices(count, -1)] = fit["correlation"]
        noise = noise @ np.linalg.cholesky(lower).swapaxes(1, 2)
    paths = np.empty((fit.count, horizon, count))
    for t in range(horizon):
        paths[:, t] = h = mu + phi * (h - mu) + sigma * noise[:, t]
    if fit.description["errors"] == "normal":
        return paths, np.exp(paths)
    nu = fit["nu"][:, None, : shape[2]]
    return paths, np.exp(paths) * (nu - 2) / rng.chisquare(nu, shape)


def as_forecast(
    fit: StoredFit, equations: Equations, h: np.ndarray, y: np.ndarray, with_q: bool = False
) -> xr.Dataset:
    """Label the futures. They have ``q`` if it drifts or is asked for, as covariances need it."""
    variables = {"y": y, "y_log_variance": error_log_variance(equations.impact, h), "h": h}
    future = xr.Dataset(
        {name: (("path", "time", "series"), x) for name, x in variables.items()},
        {"series": fit.labels("series")},
    )
    if not (with_q or "q" in drifting_names(fit.description)):
        return future
    q = np.broadcast_to(equations.q, (*h.shape[:2], equations.q.shape[-1]))
    return future.assign(q=xr.DataArray(q, {"pair": fit.labels("pair")}, ("path", "time", "pair")))


def continue_var(
    fit: StoredFit, index: pd.Index, regressors: object, rng: np.random.Generator
) -> xr.Dataset:
    """Draw future values, each of which is a lag of those after it."""
    equations = future_equations(fit, index, regressors, rng)
    h, variances = future_variances(fit, len(index), rng)
    shocks = np.sqrt(variances) * rng.standard_normal(h.shape)
    return as_forecast(fit, equations, h, equations.series(shocks))
