"""The draws that a trace holds, as plain arrays."""

import copy
from typing import Any

import numpy as np
import xarray as xr

from pymc_sv._compat import Trace, get_group
from pymc_sv.models.process import Process


def flat_draws(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable with its chains laid end to end."""
    if name not in posterior:
        if f"{name}_last" in posterior:
            raise ValueError(f"This needs the whole path of '{name}'. Sample with keep_path='all'.")
        raise ValueError(
            f"The posterior has no '{name}'. Sample again without leaving it out of var_names; or "
            "if the model was changed, as by pm.do, pass it as model=."
        )
    values = posterior[name].transpose("chain", "draw", ...).values
    return values.reshape(-1, *values.shape[2:])


def recent_states(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Return a path's last few values, however it was kept: (draw, lag, ...), latest first."""
    if f"{name}_recent" in posterior:
        return flat_draws(posterior, f"{name}_recent")
    if f"{name}_last" in posterior:
        return flat_draws(posterior, f"{name}_last")[:, None]
    return flat_draws(posterior, name)[:, ::-1]


class StoredFit:
    """Chosen draws of a ready-made model, by variable name, from an ``exact_trace``."""

    def __init__(self, trace: Trace, description: dict[str, Any], draws: np.ndarray) -> None:
        self.description, self.count, self._draws = description, draws.size, draws
        self.observed, self.constants = (
            get_group(trace, "observed_data"),
            get_group(trace, "constant_data"),
        )
        self._posterior = get_group(trace, "posterior")

    def __getitem__(self, name: str) -> np.ndarray:
        return flat_draws(self._posterior, name)[self._draws]

    def of(self, part: slice) -> "StoredFit":
        """Return some of the chosen draws."""
        fit = copy.copy(self)
        fit._draws = self._draws[part]
        fit.count = fit._draws.size
        return fit

    def labels(self, dim: str) -> np.ndarray:
        """Return the labels of an axis."""
        return self._posterior[dim].values

    @property
    def distinct_draws(self) -> int:
        """The number of posterior draws, which the chosen ones repeat in order."""
        return int(self._draws.max()) + 1

    def whole_path(self, name: str) -> np.ndarray:
        """Return each distinct draw of a time-long variable."""
        return flat_draws(self._posterior, name)

    def recent(self, name: str, lags: int = 1) -> np.ndarray:
        """Return a time-long variable's last values: (draw, lag, ...), latest first."""
        values = recent_states(self._posterior, name)[:, :lags]
        if values.shape[1] < lags:
            raise ValueError(
                f"This needs the last {lags} values of '{name}'. Sample with keep_path='all'."
            )
        return values[self._draws]

    def process(self, prefix: str = "", suffix: str = "", rho: Any = 0.0) -> Process:
        """Return the stationary AR(1) components whose parameters have these names."""
        mu, phi, sigma = (
            self[prefix + name + suffix].reshape(self.count, -1) for name in ("mu", "phi", "sigma")
        )
        return Process.of_components(mu, phi, sigma, np.reshape(rho, (-1, 1)))
