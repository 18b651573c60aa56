"""Likelihood-ratio tests of value-at-risk exceedances."""

import numpy as np
from scipy.special import xlogy
from scipy.stats import chi2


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
