"""The papers' measures of mixing, on arrays of shape (chain, draw)."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy import fft, stats

from pymc_sv._compat import effective_size

# Variables with more elements than this are paths, and are left out of tables by default.
MAX_PARAMETER_SIZE = 50


def autocovariance(draws: np.ndarray) -> np.ndarray:
    """Return the autocovariance at every lag, averaged over the chains."""
    length = draws.shape[1]
    spectrum = fft.rfft(draws - draws.mean(axis=1, keepdims=True), fft.next_fast_len(2 * length))
    return (
        fft.irfft(np.abs(spectrum) ** 2, fft.next_fast_len(2 * length))[:, :length].mean(axis=0)
        / length
    )


def default_bandwidth(draws: np.ndarray) -> int:
    """Return ten times ArviZ's autocorrelation time, but at most half a chain."""
    time = draws.size / effective_size(draws, "mean")
    return int(min(max(10 * time, 20), draws.shape[1] // 2))


def inefficiency(draws: np.ndarray, bandwidth: int | None = None) -> float:
    """Return 1 + 2 M / (M - 1) sum K(i / B) rho(i), with K the Parzen window."""
    length = draws.shape[1]
    if length < 8 or not np.ptp(draws, axis=1).all():
        return np.nan
    bandwidth = min(bandwidth or default_bandwidth(draws), length - 1)
    x = np.arange(1, bandwidth + 1) / bandwidth
    window = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    covariance = autocovariance(draws)
    return float(
        1 + 2 * length / (length - 1) * window @ covariance[1 : bandwidth + 1] / covariance[0]
    )


def geweke_p_value(draws: np.ndarray, bandwidth: int | None = None) -> float:
    """Test the first tenth of each chain against its last half (Geweke, 1992).

    The chains' squared z-scores are summed into one chi-squared statistic. The
    long-run variance comes from the last halves: a tenth is too short to estimate
    it, and a transient there would inflate it and hide itself.
    """
    first, last = draws[:, : draws.shape[1] // 10], draws[:, draws.shape[1] // 2 :]
    if first.shape[1] < 2:
        return np.nan
    variance = inefficiency(last, bandwidth) * last.var(axis=1).mean()
    variance *= 1 / first.shape[1] + 1 / last.shape[1]
    return float(stats.chi2.sf(np.sum((first.mean(1) - last.mean(1)) ** 2) / variance, len(draws)))


def parameter_names(posterior: xr.Dataset) -> list[str]:
    """List the variables that are not time series."""
    paths = [
        x
        for name, x in posterior.data_vars.items()
        if "time" in x.dims or str(name).endswith("_last")
    ]
    by_series = {dim for x in paths for dim in x.dims[2:]} - {"time"}
    return [
        str(name)
        for name, values in posterior.data_vars.items()
        if "time" not in values.dims
        and not str(name).endswith(("_last", "_recent"))
        and (np.prod(values.shape[2:]) <= MAX_PARAMETER_SIZE or set(values.dims[2:]) <= by_series)
    ]


def path_ends(posterior: xr.Dataset) -> xr.Dataset:
    """Return the last value of each path, to stand in where every parameter is fixed."""
    ends = {}
    for name, values in posterior.data_vars.items():
        if str(name).endswith("_last"):
            ends[name] = values
        elif not str(name).endswith("_recent"):
            time = (
                "time"
                if "time" in values.dims
                else max(values.dims[2:], key=values.sizes.__getitem__)
            )
            ends[f"{name}_last"] = values.isel({time: -1}, drop=True)
    return xr.Dataset(ends)


def scalar_draws(posterior: xr.Dataset, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each element of the named variables, labelled as ArviZ labels it."""
    for name in names:
        values = posterior[name].transpose("chain", "draw", ...)
        for position in np.ndindex(values.shape[2:]):
            labels = [
                str(values[dim].values[i]) for dim, i in zip(values.dims[2:], position, strict=True)
            ]
            yield (
                name + f"[{', '.join(labels)}]" * bool(labels),
                values.values[:, :, *position].astype(float),
            )
