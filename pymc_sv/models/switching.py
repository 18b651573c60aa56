"""The ready-made Markov-switching GARCH-in-mean model (Tsay, 2010, section 12.9)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sv.distributions.switching import Regimes, SwitchingGarch
from pymc_sv.kernels.targets import switching
from pymc_sv.labels import aligned
from pymc_sv.models.priors import check_prior_names, declare_stored
from pymc_sv.models.simulation import time_index
from pymc_sv.models.spec import described_model
from pymc_sv.models.stored import StoredFit
from pymc_sv.series import as_returns, warn_if_prices

# In the order of the kernels' rows.
_PARAMETERS = ("premium", "omega", "persistence", "reaction", "switch")


def build_switching_model(y: Any, *, priors: Mapping[str, Any] | None = None) -> pm.Model:
    """Build a GARCH-in-mean model whose parameters switch between two states.

    State 1 has the higher premium, and each state is stationary by itself. The
    first variance is the sample's.

    Parameters
    ----------
    y : array_like
        Returns without gaps.
    priors : dict, optional
        As in :func:`build_model`, for the parameters of :class:`SwitchingGarch` and
        ``switch`` of :class:`Regimes`. The defaults are those of Tsay's example 12.6,
        with omega uniform up to a tenth of the sample variance.

    Returns
    -------
    pm.Model
        The states are ``state``.
    """
    y, priors = as_returns(y), dict(priors or {})
    if y.isna().any():
        raise ValueError(
            "The returns have gaps, and a GARCH variance needs every one. Use y.dropna()."
        )
    warn_if_prices(y.to_numpy())
    check_prior_names(priors, _PARAMETERS)
    defaults = {
        "premium": pm.Normal.dist([0.3, 1.3], 0.3),
        "omega": pm.Uniform.dist(0, y.var() / 10),
        "persistence": pm.Uniform.dist(0, 1),
        "reaction": pm.Uniform.dist(0, 0.5),
        "switch": pm.Beta.dist(5, 95),
    }
    with described_model("switching", {"time": y.index.to_numpy(), "regime": [0, 1]}) as model:
        premium, omega, persistence, reaction, switch = (
            declare_stored(name, defaults | priors, dims="regime") for name in _PARAMETERS
        )
        allowed = (premium[0] <= premium[1]) & pt.all(persistence + reaction < 1)
        pm.Potential("constraints", pt.switch(allowed, 0.0, -np.inf))
        states = Regimes("state", switch, dims="time")
        SwitchingGarch(
            "y",
            states,
            premium,
            omega,
            persistence,
            reaction,
            y.var(),
            observed=y.to_numpy(),
            dims="time",
        )
    return model


def _run(
    table: np.ndarray, last: tuple[np.ndarray, ...], horizon: int, rng: np.random.Generator
) -> xr.Dataset:
    """Continue from the last state, variance and squared shock, a ``table`` per draw."""
    (state, variance, squared_shock), rows, steps = last, np.arange(len(table)), []
    for _ in range(horizon):
        state = state ^ (rng.random(rows.size) < table[rows, switching.SWITCH, state])
        premium, omega, persistence, reaction = table[rows, :4, state].T
        variance = omega + persistence * variance + reaction * squared_shock
        shock = np.sqrt(variance) * rng.standard_normal(rows.size)
        squared_shock = shock**2
        steps.append((premium * np.sqrt(variance) + shock, np.log(variance), state))
    return xr.Dataset(
        {
            name: (("path", "time"), np.transpose(x))
            for name, x in zip(("y", "h", "state"), zip(*steps, strict=True), strict=True)
        }
    )


def simulate_switching(
    n: int | pd.Index,
    *,
    premium: Sequence[float] = (0.0, 0.5),
    omega: Sequence[float] = (0.05, 0.2),
    persistence: Sequence[float] = (0.85, 0.8),
    reaction: Sequence[float] = (0.05, 0.15),
    switch: Sequence[float] = (0.05, 0.05),
    random_seed: Any = None,
) -> pd.DataFrame:
    """Simulate the model of :func:`build_switching_model`, from a state's long-run variance.

    Parameters
    ----------
    n : int or pandas.Index
        The length, or the dates.
    premium, omega, persistence, reaction, switch : pair of float
        The value in each state.
    random_seed : int or Generator, optional

    Returns
    -------
    pandas.DataFrame
        The columns ``y``, ``h`` (the log variance) and ``state``.
    """
    index, rng = time_index(n), np.random.default_rng(random_seed)
    given = zip(_PARAMETERS, (premium, omega, persistence, reaction, switch), strict=True)
    table = np.array(
        [np.broadcast_to(aligned(x, {"regime": [0, 1]}, name), 2) for name, x in given],
        dtype=float,
    )
    slack = 1 - table[switching.PERSISTENCE] - table[switching.REACTION]
    if (table[1:] < 0).any() or (table[switching.SWITCH] > 1).any() or (slack <= 0).any():
        raise ValueError(
            "Only premium may be negative, switch must be a probability, and persistence + "
            "reaction below 1."
        )
    state = rng.integers(2, size=1)
    variance = (table[switching.OMEGA] / slack)[state]
    return (
        _run(table[None], (state, variance, variance), len(index), rng)
        .isel(path=0)
        .to_dataframe()
        .set_axis(index)
    )


def continue_switching(
    fit: StoredFit, index: pd.Index, regressors: Any, rng: np.random.Generator
) -> xr.Dataset:
    """Draw future returns, log variances and states."""
    y = np.array(fit.observed["y"], dtype=float)
    table = np.stack(
        [*(fit[name] for name in _PARAMETERS), np.full((fit.count, 2), y.var(ddof=1))], axis=1
    )
    states, distinct = fit.whole_path("state"), fit.distinct_draws
    path, ends = np.empty((2, y.size)), np.empty((distinct, 2))
    for draw in range(distinct):
        switching.log_density(y, states[draw].astype(np.int64), table[draw], path)
        ends[draw] = path[:, -1]
    rows = np.arange(fit.count) % distinct
    return _run(table, (states[rows, -1].astype(int), *ends[rows].T), len(index), rng)
