"""A realised variance as a second measurement of the path (Takahashi, Omori and Watanabe, 2009).

log realised[t] = realised_bias + h[t] + realised_noise N(0, 1).
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_sv.distributions.returns import Returns
from pymc_sv.models.design import as_regressors
from pymc_sv.models.priors import declare
from pymc_sv.notices import warn

MEASUREMENT, CONTAINER = "log_realised", "log_realised_values"


def log_realised(realised: Any, index: pd.Index, instants: pd.Index | None) -> np.ndarray:
    """Match variances to the returns' dates, and return their logs. A zero counts as a gap."""
    frame = as_regressors(realised, index, instants, what="realised")
    if frame.shape[1] != 1:
        raise ValueError(f"realised has the columns {list(frame)}. Pass one series of variances.")
    values = frame.to_numpy()[:, 0]
    if (values < 0).any():
        raise ValueError(
            f"realised is negative at {index[(values < 0).argmax()]}. Pass variances, not their "
            "logs, with NaN for a gap."
        )
    return np.log(np.where(values > 0, values, np.nan))


def check_realised(logs: np.ndarray, y: np.ndarray) -> None:
    """Refuse a measurement with no dates in common, and warn of one in other units."""
    both = ~np.isnan(logs + y)
    if both.sum() < 2:
        raise ValueError("realised has no values on the dates of the returns. Check both indexes.")
    logs, squares = logs[both], y[both] ** 2
    ratio = np.exp(logs).mean() / squares.mean()
    if not 0.1 < ratio < 10:
        warn(
            f"realised is {ratio:.3g} times the returns' mean square. It should be a variance in "
            "the squared units of the returns: percent squared for returns in percent."
        )
    elif both.sum() >= 250 and (slope := _power(logs, squares)) > 1.6:
        warn(
            f"The returns' variance grows as realised to the power {slope:.1f}, so realised looks "
            "like a volatility. Pass its square."
        )


def _power(logs: np.ndarray, squares: np.ndarray) -> float:
    """Compare the calm days with the wild ones, as told by the days before."""
    order = np.argsort(np.convolve(logs, np.ones(5))[: logs.size - 1]) + 1
    calm, wild = order[: order.size // 4], order[-(order.size // 4) :]
    rise = np.log(np.exp(logs[wild]).mean() / np.exp(logs[calm]).mean())
    return float(np.log(squares[wild].mean() / squares[calm].mean()) / max(rise, 0.4))


def declare_realised(h: Any, data: Any, priors: Mapping[str, Any]) -> None:
    """Add the measurement to the model on the context stack."""
    defaults = {"realised_bias": pm.Normal.dist(0, 10), "realised_noise": pm.HalfNormal.dist(1.0)}
    bias, noise = (declare(name, priors.get(name, x)) for name, x in defaults.items())
    log_variance = pt.full(data.shape, 2 * pt.log(noise))
    # Returns takes gaps, which pm.Normal does not. Its warnings are meant for returns.
    with warnings.catch_warnings(action="ignore"):
        Returns(MEASUREMENT, log_variance, mean=bias + h, zeros="keep", observed=data, dims="time")
