"""A univariate model at given parameters: what simulation, forecasts and filters work from."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from pymc_sv._compat import INTERPRETED
from pymc_sv.distributions.arguments import as_float_tensor, check_range
from pymc_sv.distributions.recursion import AutoregressionRV, vector_parameters
from pymc_sv.distributions.skew import Skew
from pymc_sv.distributions.state_dependent import START_SD
from pymc_sv.engine.errors import NUMPY, SHAPE_NAMES, Errors
from pymc_sv.kernels.filters.observation import Observation
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.layout import DRIFT, LOG_PRIOR, PHI, RHO, SIGMA, TAIL
from pymc_sv.kernels.targets.recursion import Tables


@dataclass(frozen=True)
class Process:
    """The parameters of the path and the errors: one draw, or draws on a leading axis.

    The first four are the tables of :mod:`pymc_sv.kernels.targets.recursion`. The mean of a
    return is a base that does not involve h, plus
    ``on_sd exp(h / 2) + on_variance exp(h) + on_log h``. ``shape`` has on its last axis the
    numbers of the errors' law, as the kernels take them. The errors have unit variance, but for
    a Student-t with ``unit_scale``, which allows nu <= 2.
    """

    drift: Floats
    sd: Floats
    coefficients: Floats
    rho: Floats
    on_sd: Any = 0.0
    on_variance: Any = 0.0
    on_log: Any = 0.0
    errors: Errors = Errors.NORMAL
    shape: Any = None
    state_dependent: bool = False
    unit_scale: Any = False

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
        premium: float = 0.0,
        state_dependent: bool = False,
        **shape: float | None,
    ) -> "Process":
        """Check and convert the parameters as :func:`simulate` takes them."""
        for name in shape.keys() - SHAPE_NAMES:
            raise TypeError(f"Unknown parameter '{name}'. The errors take {SHAPE_NAMES}.")
        each = {"mu": mu, "sigma": sigma, "rho": rho, **shape}
        is_autoregression = np.ndim(phi) == 1 and np.ndim(sigma) == 0
        for name, values in (each if is_autoregression else {**each, "phi": phi}).items():
            for value in () if values is None else np.ravel(values):
                check_range(name, value)
        errors = Errors.of(shape, bool(np.any(rho)))
        numbers = [shape.get(name) or 0.0 for name in errors.parameters] or [0.0]
        if errors is Errors.SKEW:
            numbers = list(Skew.of(numbers[0], numbers[1], np)[:4])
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
        process = replace(path, on_sd=premium, state_dependent=state_dependent)
        process = replace(process, errors=errors, shape=np.array(numbers, float))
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
        if self.errors.is_symmetric or self.errors.has_scales:
            least = getattr(self.errors.law, "least", 0.0)
            valid &= self.tail > np.where(self.unit_scale, 0, least)
        return valid

    @property
    def tail(self) -> Any:
        """The first number of the errors' law."""
        return 0.0 if self.shape is None else self.shape[..., 0]

    def draw_errors(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        """Draw the errors behind normal shocks, of which there is one for each of any draws."""
        if self.errors is Errors.SKEW:
            tau, shift, sd, centre = self.shape.T
            return Skew(tau, shift, sd, centre, np).error(shocks)
        if self.errors is Errors.LATENT_LOGNORMAL:
            noise = rng.standard_normal(shocks.shape)
            return shocks * np.exp(self.tail * noise / 2 - self.tail**2 / 4)
        if self.errors is Errors.NORMAL:
            return shocks
        gamma = partial(rng.standard_gamma, size=shocks.shape)
        if np.any(self.unit_scale):
            spread = self.tail - np.where(self.unit_scale, 0, 2)
            return shocks * np.sqrt(spread / 2 / gamma(self.tail / 2))
        return self.errors.law.from_variates(shocks, gamma, self.tail, NUMPY)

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

    def observation(self, threshold: float) -> Observation:
        """Return one draw's law of a return given h, as the filters take it."""
        theta, law = np.zeros(LOG_PRIOR), self.errors.law
        theta[[DRIFT, PHI, SIGMA]] = self.drift[-1, 0], self.coefficients[-1, 0, 0], self.sd[-1, 0]
        theta[RHO] = self.rho[0]
        if self.shape is not None:
            theta[TAIL:][: self.shape.size] = self.shape
        if self.errors is Errors.SCALED_STUDENT and not self.unit_scale:
            law = Errors.STUDENT.law
        log_scales, log_density = self._scales() if self.errors.has_scales else np.zeros((2, 1))
        return Observation(
            law=(Errors.NORMAL.law if self.errors.has_scales else law)(),
            theta=theta,
            probabilities=softmax(log_density),
            inverse_sds=np.exp(-log_scales / 2),
            threshold=float(threshold),
            **{name: float(getattr(self, name)) for name in ("on_sd", "on_variance", "on_log")},
        )

    def _scales(self) -> tuple[Floats, Floats]:
        """Return values of log lambda and their log density, for the trapezoid rule."""
        if not self.errors.student:
            offsets = np.arange(-7, 12, min(0.5 / self.tail, 0.75))
            return self.tail * offsets - self.tail**2 / 2, -(offsets**2) / 2
        nu, sd = self.tail, np.sqrt(2 / self.tail)
        # The upper end reaches returns of about a hundred standard deviations.
        low, high = np.log1p(-2 / nu) - 6 * sd, np.log1p(1e4 / nu) + max(30 / (nu + 1), 6 * sd)
        log_scales = np.arange(low, high, min(0.5, max(0.75 * sd, (high - low) / 400)))
        return log_scales, -nu / 2 * log_scales - (nu - 2) / 2 * np.exp(-log_scales)
