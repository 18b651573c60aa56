"""Tests and losses of risk forecasts."""

from typing import Any

import numpy as np
from scipy.special import xlogy
from scipy.stats import chi2, norm


def _log_likelihood(hits: np.ndarray, rate: float | None = None) -> float:
    count, size = hits.sum(), hits.size
    rate = count / max(size, 1) if rate is None else rate
    return float(xlogy(count, rate) + xlogy(size - count, 1 - rate))


def coverage_tests(hits: np.ndarray, level: float) -> dict[str, float]:
    """Test the rate (Kupiec, 1995), independence, and both (Christoffersen, 1998)."""
    hits = np.asarray(hits, dtype=bool)
    rate = 2 * (_log_likelihood(hits) - _log_likelihood(hits, level))
    before, after = hits[:-1], hits[1:]
    clustering = 2 * (
        _log_likelihood(after[before]) + _log_likelihood(after[~before]) - _log_likelihood(after)
    )
    return {
        "expected": level * hits.size,
        "exceedances": int(hits.sum()),
        "kupiec_p": chi2.sf(rate, 1),
        "independence_p": chi2.sf(clustering, 1),
        "christoffersen_p": chi2.sf(rate + clustering, 2),
    }


def quantile_loss(y: Any, quantile: Any, level: float) -> Any:
    """Return each day's pinball loss, which the true quantile makes least."""
    return (level - (y < quantile)) * (y - quantile)


def shortfall_test(pit: np.ndarray, level: float) -> float:
    """Test how far into the tail the exceedances went (Du and Escanciano, 2017)."""
    depth = np.maximum(1 - pit / level, 0)
    score = (depth.mean() - level / 2) * np.sqrt(pit.size / (level * (1 / 3 - level / 4)))
    return float(2 * norm.sf(abs(score)))


def mean_test(gains: np.ndarray) -> dict[str, float]:
    """Test a mean against zero, with the standard error of Newey and West (1987)."""
    size, centred = gains.size, gains - gains.mean()
    lags = int(4 * (size / 100) ** (2 / 9))
    tapered = [2 * (1 - k / (lags + 1)) * centred[k:] @ centred[:-k] for k in range(1, lags + 1)]
    error = np.sqrt(centred @ centred + sum(tapered)) / size
    p = 2 * norm.sf(abs(gains.mean()) / error) if error else 1.0
    return {"gain": gains.mean(), "se": error, "p": p}
