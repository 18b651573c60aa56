"""A univariate model at given parameters: what forecasts and filters work from."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_sv.distributions.arguments import check_range
from pymc_sv.kernels.jit import Floats


@dataclass(frozen=True)
class Process:
    """The parameters of the log variance and the errors. Each is a number, or an array of draws.

    The mean of a return is a base that does not involve h, plus
    ``on_sd exp(h / 2) + on_variance exp(h) + on_log h``.
    """

    drift: Any
    phi: Any
    sigma: Any
    start_mean: Any
    start_sd: Any
    rho: Any = 0.0
    on_sd: Any = 0.0
    on_variance: Any = 0.0
    on_log: Any = 0.0
    nu: Any = None
    tau: Any = None

    @classmethod
    def stationary(
        cls, mu: float, phi: float, sigma: float, premium: float = 0.0, **others: Any
    ) -> "Process":
        """Build from checked numbers in the usual convention."""
        for name, value in {"mu": mu, "phi": phi, "sigma": sigma, **others}.items():
            if value is not None:
                check_range(name, value)
        if others.get("nu") is not None and others.get("tau") is not None:
            raise ValueError(
                "Pass nu for Student-t errors or tau for normal-log-normal ones, not both."
            )
        return cls(
            mu * (1 - phi), phi, sigma, mu, sigma / np.sqrt(1 - phi**2), on_sd=premium, **others
        )

    def __getitem__(self, draws: Any) -> "Process":
        present = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(
            self, **{name: value[draws] for name, value in present.items() if np.ndim(value)}
        )

    def is_valid(self) -> bool:
        """Tell whether single values describe a proper model."""
        tails = (self.nu is None or self.nu > 2) and (self.tau is None or self.tau > 0)
        return bool(self.sigma > 0 and 0 < self.start_sd < np.inf and abs(self.rho) < 1 and tails)

    def premium(self, h: Any) -> Any:
        """Return the part of the mean that depends on h."""
        return self.on_sd * np.exp(h / 2) + self.on_variance * np.exp(h) + self.on_log * h

    def error_law(self) -> Floats:
        """Return the errors as a scale mixture, by the trapezoid rule in log lambda."""
        if self.nu is not None:
            sd = np.sqrt(2 / self.nu)
            # The upper end reaches returns of about a hundred standard deviations.
            ends = (
                np.log1p(-2 / self.nu) - 6 * sd,
                np.log1p(1e4 / self.nu) + max(30 / (self.nu + 1), 6 * sd),
            )
            log_scales = np.arange(*ends, min(0.5, max(0.75 * sd, (ends[1] - ends[0]) / 400)))
            log_density = -self.nu / 2 * log_scales - (self.nu / 2 - 1) * np.exp(-log_scales)
        elif self.tau is not None:
            offsets = np.arange(-7, 12, min(0.5 / self.tau, 0.75))
            log_scales, log_density = self.tau * offsets - self.tau**2 / 2, -(offsets**2) / 2
        else:
            return np.ones((2, 1))
        return np.array([softmax(log_density), np.exp(-log_scales / 2)])
