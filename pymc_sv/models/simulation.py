"""Series drawn from the model at known parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pymc_sv.distributions.arguments import check_range
from pymc_sv.options import whole_number


def draw_scales(rng: np.random.Generator, size: Any, nu: Any = None, tau: Any = None) -> np.ndarray:
    """Draw the variance multipliers lambda, which have mean one."""
    if nu is not None:
        return (nu - 2) / rng.chisquare(nu, size)
    if tau is not None:
        return np.exp(tau * rng.standard_normal(size) - tau**2 / 2)
    return np.ones(size)


def simulate(
    n: int | pd.Index,
    *,
    mu: float = 0.0,
    phi: float = 0.97,
    sigma: float = 0.2,
    rho: float = 0.0,
    nu: float | None = None,
    tau: float | None = None,
    mean: Any = 0.0,
    ar: Sequence[float] = (),
    premium: float = 0.0,
    zero_threshold: float | None = None,
    missing: float = 0.0,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Simulate returns and their log variances.

    Parameters
    ----------
    n : int or pandas.Index
        The length, or the dates.
    mu, phi, sigma, rho : float
        As in :class:`LogVolatility` and :class:`Returns`.
    nu, tau : float, optional
        One of them, for Student-t or normal-log-normal errors.
    mean : float or array_like, default 0
        A constant, or a value per time point, such as ``X @ beta``.
    ar : sequence of float
        Coefficients of the lagged returns in the mean.
    premium : float, default 0
        The coefficient of ``exp(h / 2)`` in the mean.
    zero_threshold : float, optional
        Returns smaller than this are recorded as zero.
    missing : float, default 0
        The chance that a return is recorded as NaN.
    random_seed : int or Generator, optional

    Returns
    -------
    pandas.DataFrame
        The columns ``y`` and ``h``.
    """
    index = n if isinstance(n, pd.Index) else pd.RangeIndex(whole_number("n", n), name="time")
    given = {"mu": mu, "phi": phi, "sigma": sigma, "rho": rho, "nu": nu, "tau": tau}
    for name, value in {**given, "zero_threshold": zero_threshold}.items():
        if value is not None:
            check_range(name, value)
    if nu is not None and tau is not None:
        raise ValueError(
            "Pass nu for Student-t errors or tau for normal-log-normal ones, not both."
        )
    if np.shape(mean) not in ((), (len(index),)):
        raise ValueError(
            f"mean must be a number or have {len(index)} values, not shape {np.shape(mean)}."
        )
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a chance below 1, such as 0.05, not {missing}.")
    rng = np.random.default_rng(random_seed)
    shocks, others = rng.standard_normal((2, len(index)))
    innovations = rho * shocks[:-1] + np.sqrt(1 - rho**2) * others[1:]
    h = mu + lfilter([sigma], [1, -phi], np.append(others[0] / np.sqrt(1 - phi**2), innovations))
    errors = np.sqrt(draw_scales(rng, len(index), nu, tau)) * shocks
    y = lfilter(
        [1],
        np.append(1, -np.asarray(ar, float)),
        np.asarray(mean) + np.exp(h / 2) * (premium + errors),
    )
    y[np.abs(y) < (zero_threshold or 0)] = 0.0
    y[rng.random(len(index)) < missing] = np.nan
    return pd.DataFrame({"y": y, "h": h}, index=index)
