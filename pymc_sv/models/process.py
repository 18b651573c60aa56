"""A univariate model at given parameters: what simulation, forecasts and filters work from."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from pymc_sv._compat import INTERPRETED
from pymc_sv.distributions.arguments import as_float_tensor, check_range
from pymc_sv.distributions.recursion import AutoregressionRV, vector_parameters
from pymc_sv.distributions.skew import Skew
from pymc_sv.distributions.state_dependent import START_SD
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.recursion import Tables


@dataclass(frozen=True)
class Process:
    """The parameters of the path and the errors: one draw, or draws on a leading axis.

    The first four are the tables of :mod:`pymc_sv.kernels.targets.recursion`. The mean of a
    return is a base that does not involve h, plus
    ``on_sd exp(h / 2) + on_variance exp(h) + on_log h``. Student-t errors have unit variance,
    or with ``unit_scale`` unit scale, which allows nu <= 2. ``warp`` has on its last axis the four
    numbers of skewed errors.
    """

    drift: Floats
    sd: Floats
    coefficients: Floats
    rho: Floats
    on_sd: Any = 0.0
    on_variance: Any = 0.0
    on_log: Any = 0.0
    nu: Any = None
    tau: Any = None
    state_dependent: bool = False
    unit_scale: Any = False
    warp: Any = None

    @classmethod
    def of_components(cls, mu: Floats, phi: Floats, sigma: Floats, rho: Any) -> "Process":
        """Return stationary AR(1) components, whose parameters lie along the last axis."""
        return cls(
            drift=np.stack([mu, mu * (1 - phi)], axis=-2),
            sd=np.stack([sigma / np.sqrt(1 - phi**2), sigma], axis=-2),
            coefficients=np.stack([0.0 * phi, phi], axis=-2)[..., None],
            rho=np.zeros(phi.shape) + rho,
        )

    @classmethod
    def from_numbers(
        cls,
        mu: float,
        phi: Any,
        sigma: Any,
        rho: Any = 0.0,
        nu: float | None = None,
        tau: float | None = None,
        premium: float = 0.0,
        state_dependent: bool = False,
        skew: float | None = None,
        tails: float | None = None,
    ) -> "Process":
        """Check and convert the parameters as :func:`simulate` takes them."""
        each = {
            "mu": mu,
            "sigma": sigma,
            "rho": rho,
            "nu": nu,
            "tau": tau,
            "skew": skew,
            "tails": tails,
        }
        is_autoregression = np.ndim(phi) == 1 and np.ndim(sigma) == 0
        for name, values in (each if is_autoregression else {**each, "phi": phi}).items():
            for value in () if values is None else np.ravel(values):
                check_range(name, value)
        if nu is not None and tau is not None:
            raise ValueError(
                "Pass nu for Student-t errors or tau for normal-log-normal ones, not both."
            )
        if is_autoregression:
            tables = AutoregressionRV.recursion(
                as_float_tensor(mu), vector_parameters(phi=phi)[0], as_float_tensor(sigma)
            )
            with np.errstate(all="ignore"):
                drift, sd, coefficients = (table.eval(mode=INTERPRETED) for table in tables)
            path = cls(drift, sd, coefficients, np.zeros(1) + rho)
        else:
            phi, sigma = np.broadcast_arrays(np.atleast_1d(phi), sigma)
            path = cls.of_components(mu * np.eye(phi.size)[0], phi, sigma, rho)
        if state_dependent:
            path = replace(path, sd=np.array([np.full_like(path.sd[0], START_SD), path.sd[-1]]))
        process = replace(path, on_sd=premium, nu=nu, tau=tau, state_dependent=state_dependent)
        if skew is not None or tails is not None:
            if tails is None or nu is not None or tau is not None:
                raise ValueError("Skewed errors take skew and tails, and neither nu nor tau.")
            process = replace(process, warp=np.array(Skew.of(skew or 0.0, tails, np)[:4]))
        if not process.is_valid() or (state_dependent and process.coefficients.size > 2):
            raise ValueError(
                "phi must be stationary, the squares of rho must sum to less than 1, "
                "and a state-dependent path must have a scalar phi."
            )
        return process

    def __getitem__(self, draws: Any) -> "Process":
        present = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(
            self, **{name: value[draws] for name, value in present.items() if np.ndim(value)}
        )

    @property
    def tables(self) -> Tables:
        """One draw's tables, as the kernels take them."""
        drift, sd, coefficients, rho = (
            np.array(x, float, order="C")
            for x in (self.drift, self.sd, self.coefficients, self.rho)
        )
        return drift, sd, coefficients, rho

    @property
    def is_linear_first_order(self) -> bool:
        """Whether the log variance is a plain AR(1) or random walk."""
        return self.coefficients.shape[-2:] == (1, 1) and not self.state_dependent

    def is_valid(self) -> Any:
        """Tell whether each draw describes a proper model."""
        valid = np.all((self.sd > 0) & (self.sd < np.inf), axis=(-2, -1)) & (
            (self.rho**2).sum(-1) < 1
        )
        if self.nu is not None:
            valid &= self.nu > np.where(self.unit_scale, 0, 2)
        return valid if self.tau is None else valid & (self.tau > 0)

    def innovations(self, shock: Floats, rng: np.random.Generator) -> Floats:
        """Draw eta, of shape (draw, component), given each draw's last shock."""
        noise = rng.standard_normal((shock.size, self.rho.shape[-1]))
        along = (self.rho * noise).sum(axis=-1) / (1 + np.sqrt(1 - (self.rho**2).sum(axis=-1)))
        return noise + self.rho * (shock - along)[:, None]

    def advance(self, recent: Floats, innovations: Floats) -> Floats:
        """Move one step on. ``recent`` has the axes (draw, lag, component), latest first."""
        scale = 1 + expit(recent[:, 0] - self.drift[:, 0]) if self.state_dependent else 1.0
        expected = self.drift[:, -1] + np.einsum("dcl,dlc->dc", self.coefficients[:, -1], recent)
        return np.concatenate(
            [(expected + self.sd[:, -1] * scale * innovations)[:, None], recent[:, :-1]], axis=1
        )

    def premium(self, h: Any) -> Any:
        """Return the part of the mean that depends on h."""
        return self.on_sd * np.exp(h / 2) + self.on_variance * np.exp(h) + self.on_log * h

    def error_law(self) -> Floats:
        """Return the errors as a scale mixture, by the trapezoid rule in log lambda."""
        if self.nu is not None:
            sd, spread = np.sqrt(2 / self.nu), self.nu if self.unit_scale else self.nu - 2
            # The upper end reaches returns of about a hundred standard deviations.
            ends = (
                np.log(spread / self.nu) - 6 * sd,
                np.log1p(1e4 / self.nu) + max(30 / (self.nu + 1), 6 * sd),
            )
            log_scales = np.arange(*ends, min(0.5, max(0.75 * sd, (ends[1] - ends[0]) / 400)))
            log_density = -self.nu / 2 * log_scales - spread / 2 * np.exp(-log_scales)
        elif self.tau is not None:
            offsets = np.arange(-7, 12, min(0.5 / self.tau, 0.75))
            log_scales, log_density = self.tau * offsets - self.tau**2 / 2, -(offsets**2) / 2
        else:
            return np.ones((2, 1))
        return np.array([softmax(log_density), np.exp(-log_scales / 2)])
