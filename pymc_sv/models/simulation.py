"""Series drawn from the model at known parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pymc_sv.distributions.arguments import check_range
from pymc_sv.kernels.targets.recursion import run_recursion
from pymc_sv.labels import along_time
from pymc_sv.models.process import Process
from pymc_sv.options import whole_number


def continue_process(
    process: Process, recent: np.ndarray, shock: np.ndarray, horizon: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's future h, and its future returns less their base mean."""
    h, deviations = np.empty((2, shock.size, horizon))
    for step in range(horizon):
        recent = process.advance(recent, process.innovations(shock, rng))
        h[:, step], shock = recent[:, 0].sum(axis=1), rng.standard_normal(shock.size)
        error = process.draw_errors(shock, rng)
        deviations[:, step] = process.premium(h[:, step]) + np.exp(h[:, step] / 2) * error
    return h, deviations


def add_lags(inputs: np.ndarray, coefficients: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """Run each draw's autoregression on ``inputs``, from past values given latest first."""
    order = coefficients.shape[1]
    values = np.hstack([np.broadcast_to(recent[:, :order][:, ::-1], coefficients.shape), inputs])
    for step in range(inputs.shape[1]):
        values[:, order + step] += (coefficients[:, ::-1] * values[:, step : order + step]).sum(
            axis=1
        )
    return values[:, order:]


def time_index(n: int | pd.Index) -> pd.Index:
    """Return the labels of a simulated series, given them or their number."""
    return n if isinstance(n, pd.Index) else pd.RangeIndex(whole_number("n", n), name="time")


def simulate(
    n: int | pd.Index,
    *,
    mu: float = 0.0,
    phi: Any = 0.97,
    sigma: Any = 0.2,
    rho: Any = 0.0,
    nu: float | None = None,
    tau: float | None = None,
    skew: float | None = None,
    tails: float | None = None,
    mean: Any = 0.0,
    ar: Sequence[float] = (),
    premium: float = 0.0,
    state_dependent: bool = False,
    zero_threshold: float | None = None,
    missing: float = 0.0,
    random_seed: Any = None,
    **shape: float,
) -> pd.DataFrame:
    """Simulate returns and their log variances.

    Parameters
    ----------
    n : int or pandas.Index
        The length, or the dates.
    mu, phi, sigma, rho : float
        As in :class:`LogVolatility` and :class:`Returns`. A vector phi gives an AR(p)
        path, or with a vector sigma a :class:`Superposition`.
    nu, tau : float, optional
        One of them, for Student-t or normal-log-normal errors.
    skew, tails : float, optional
        For skewed errors, as in :class:`Returns`.
    mean : float or array_like, default 0
        A constant, or a value per time point, such as ``X @ beta``.
    ar : sequence of float
        Coefficients of the lagged returns in the mean.
    premium : float, default 0
        The coefficient of ``exp(h / 2)`` in the mean.
    state_dependent : bool, default False
        Use a :class:`StateDependentVolatility` path.
    zero_threshold : float, optional
        Returns smaller than this are recorded as zero.
    missing : float, default 0
        The chance that a return is recorded as NaN.
    random_seed : int or Generator, optional
    **shape
        The parameter of another law of the errors, such as ``power``.

    Returns
    -------
    pandas.DataFrame
        The columns ``y`` and ``h``.
    """
    index = time_index(n)
    process = Process.from_numbers(
        mu,
        phi,
        sigma,
        rho,
        premium,
        state_dependent,
        nu=nu,
        tau=tau,
        skew=skew,
        tails=tails,
        **shape,
    )
    if zero_threshold is not None:
        check_range("zero_threshold", zero_threshold)
    mean = along_time(mean, index, "mean")
    if np.shape(mean) not in ((), (len(index),)):
        raise ValueError(
            f"mean must be a number or have {len(index)} values, not shape {np.shape(mean)}."
        )
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a chance below 1, such as 0.05, not {missing}.")
    rng = np.random.default_rng(random_seed)
    shocks = rng.standard_normal(len(index))
    # Nothing precedes the first innovation, so it gets a shock of its own.
    path = process.innovations(np.append(rng.standard_normal(), shocks[:-1]), rng)
    run_recursion(process.tables, state_dependent, path)
    h = path.sum(axis=1)
    errors = process.draw_errors(shocks, rng)
    y = lfilter(
        [1],
        np.append(1, -np.asarray(ar, float)),
        np.asarray(mean) + np.exp(h / 2) * (premium + errors),
    )
    y[np.abs(y) < (zero_threshold or 0)] = 0.0
    y[rng.random(len(index)) < missing] = np.nan
    return pd.DataFrame({"y": y, "h": h}, index=index)
