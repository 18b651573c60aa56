"""The conditional posterior that a step must leave invariant, compiled from a :class:`Structure`.

Priors arrive through one PyTensor function of z, which returns theta: the path's
dynamics, rho, the tail parameter, and the sum of every other term that involves
z, Jacobians included. Constants, expressions and hierarchies need no special cases.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.initial_point import make_initial_point_fn

from pymc_sv._compat import INTERPRETED
from pymc_sv.distributions.returns import Errors
from pymc_sv.kernels.density import VALUE
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.layout import LOG_PRIOR, OBSERVED, RESIDUAL, RESIDUAL_SLOPE, TAIL
from pymc_sv.kernels.scales import divide_by_scales, log_scale_density
from pymc_sv.series import MIN_LENGTH, as_returns, default_zero_threshold
from pymc_sv.steps.functions import DataWatch, ModelFunction, slope_in_path, total_of
from pymc_sv.steps.measurements import Measurements
from pymc_sv.steps.path_density import PathDensity
from pymc_sv.steps.pointwise import TimeLabels
from pymc_sv.steps.roles import Roles
from pymc_sv.steps.structure import Structure, UnsupportedModelError, depends_on


@dataclass
class State:
    """The step's variables. Updates replace ``z`` and ``theta``, and may write into the paths."""

    z: Floats
    theta: Floats
    h: Floats
    log_scales: Floats | None


class Target(PathDensity):
    """The density of the path, the returns and z, given the model's other variables.

    Attributes
    ----------
    y : ndarray
        The returns, with zero in the gaps and the latest draws for censored zeros.
    deviation : ndarray
        ``y`` less its mean.
    censored : ndarray
        The times of the returns known only to lie within ``threshold`` of zero.
    mean_varies : bool
        Whether the mean moves with the path or with the path's parameters.
    """

    censored: Integers = np.empty(0, dtype=np.int64)
    _last_parameters: tuple[Floats, Floats] = (np.empty(0), np.empty(0))

    def __init__(self, structure: Structure, owns_parameters: bool) -> None:
        self.structure, self.errors = structure, structure.errors
        model, path = structure.model, structure.path_value
        self._default_point = make_initial_point_fn(model=model, return_transformed=True)
        point = self._default_point(0)
        self.path_name = path.name
        self.scales_name = None if structure.scales is None else structure.scales.name
        roles = Roles(structure, point, owns_parameters)
        self.coordinates = roles.coordinates
        self.parameters = self._compile_parameters()
        self.mean_has_path = depends_on(structure.mean, [path])
        mean_path = path if self.mean_has_path else None
        self._mean = ModelFunction(model, self.coordinates, self._mean_outputs(point), mean_path)
        self.measurements = (
            Measurements(structure, self.coordinates) if structure.measurements else None
        )
        self.mean_varies = self.mean_has_path or depends_on(structure.mean, roles.nonlinear)
        self.watch, self.data_version, self.n = DataWatch(model), 0, 0
        self.groups = roles.groups(self.parameters, self.bind(point).z)
        self.watch.forget()

    def _compile_parameters(self) -> ModelFunction:
        structure, owned = self.structure, self.coordinates.variables
        terms = [term for term in structure.others.values() if depends_on(term, owned)]
        alone = [term for term in terms if not depends_on(term, structure.other_paths)]
        self.shares_parameters = len(alone) < len(terms)
        parts = [
            *structure.dynamics,
            structure.rho,
            structure.tail,
            total_of(terms),
            total_of(alone),
        ]
        theta = pt.stack([part.astype("float64") for part in parts])
        theta = pt.concatenate([theta, *(table.ravel() for table in structure.tables)])
        return ModelFunction(structure.model, self.coordinates, [theta])

    def _mean_outputs(self, point: PointType) -> list[pt.TensorVariable]:
        structure, path = self.structure, self.structure.path_value
        if not self.mean_has_path:
            return [structure.mean]
        name = f"the mean of {structure.returns}"
        times = TimeLabels(name, structure.mean, path, structure.model.value_vars)(point)
        if structure.mean.ndim != 1 or ((times >= 0) & (times != np.arange(times.size))).any():
            raise UnsupportedModelError(
                f"The mean of '{structure.returns}' involves '{path}' at another time. "
                "Use NUTS on this model."
            )
        return [structure.mean, slope_in_path(name, structure.mean, path)]

    @property
    def marginal_index(self) -> Integers:
        """The positions in z that can move with the path alone following, the dynamics first."""
        groups = self.groups
        tail = groups.tail if self.errors is Errors.STUDENT else groups.tail[:0]
        return np.concatenate([groups.dynamics, groups.measurement, tail])

    def default_z(self) -> Floats:
        """Return where PyMC starts z, for the present data, if the user gives no values."""
        return self.coordinates.pack(self._default_point(0))

    def bind(self, point: PointType) -> State:
        """Condition on a point and on the present data, and return the step's part of it."""
        reloaded = self.watch.changed()
        if reloaded:
            self._load(point)
        self.parameters.bind(point)
        self._mean.bind(point)
        if self.measurements:
            self.measurements.bind(point)
        z = self.coordinates.pack(point)
        log_scales = np.array(point[self.scales_name], np.float64) if self.scales_name else None
        h = np.array(point[self.path_name], dtype=np.float64)
        if h.shape != self.shape:
            raise ValueError(
                f"'{self.path_name}' has shape {h.shape}, but the data have {self.n} values."
            )
        known, theta = self._last_parameters
        if reloaded or self.parameters.context or z.tobytes() != known.tobytes():
            theta = self.parameters(z)
        state = State(z, theta, h.ravel(), log_scales)
        self._log_scales = state.log_scales
        if reloaded or self._mean.context or self.groups.linear or self.scales_name:
            self.set_mean(z, state.h)
        return state

    def values(self, state: State) -> PointType:
        """Return the step's part of a point, in fresh arrays."""
        self._last_parameters = (state.z, state.theta)
        values = self.coordinates.unpack(state.z)
        values[self.path_name] = state.h.reshape(self.shape).copy()
        if self.scales_name:
            values[self.scales_name] = np.array(state.log_scales)
        return values

    def _load(self, point: PointType) -> None:
        structure = self.structure
        try:
            n = len(point[self.path_name])
            y = np.full(n, np.nan) if structure.returns is None else self._read_returns(n)
            if n < MIN_LENGTH:
                raise ValueError(f"'{structure.path}' needs at least {MIN_LENGTH} time points.")
            if self.measurements:
                self.measurements.load(point, n)
        except ValueError:
            self.watch.forget()
            raise
        if n != self.n:
            self.allocate(np.shape(point[self.path_name]), self.errors is Errors.STUDENT)
            self.deviation = np.zeros(n)
        self.data[OBSERVED] = ~np.isnan(y)
        self.y = np.nan_to_num(y)
        self.data_version += 1

    def _read_returns(self, n: int) -> Floats:
        structure = self.structure
        assert structure.inputs is not None
        y = as_returns(structure.observations(), f"The data of '{structure.returns}'").to_numpy(
            copy=True
        )
        if y.size != n:
            raise ValueError(
                f"'{structure.path}' has {n} time points but '{structure.returns}' has {y.size} "
                "values. With pm.set_data, pass the new coords too."
            )
        if structure.inputs.zeros == "missing":
            y[y == 0] = np.nan
        self.censored = np.flatnonzero((y == 0) & (structure.inputs.zeros == "censor"))
        if self.censored.size:
            given = float(structure.inputs.threshold.eval(mode=INTERPRETED))
            self.threshold = given or default_zero_threshold(y)
            y[self.censored] = self.threshold / 2
        return y

    def mean(self, z: Floats, h: Floats) -> Floats:
        """Return the returns' mean."""
        if not self.mean_has_path:
            return self._mean(z)
        mean, self._mean_slope = self._mean(z, h)
        return mean

    def return_law(self, state: State) -> tuple[Floats, Floats]:
        """Return the mean and sd of each return's normal deviation, given the path and lambda."""
        log_variance = self.log_variance(state.h)
        sd = np.exp(
            0.5 * (log_variance if state.log_scales is None else log_variance + state.log_scales)
        )
        explained, share = self.leverage(state.h, state.theta)
        shift = np.append(sd[:-1] * explained, 0.0)
        sd[:-1] *= np.sqrt(1 - share)
        return shift, sd

    def set_mean(self, z: Floats, h: Floats) -> None:
        """Recompute the residuals after a change in the mean or in ``y``."""
        np.subtract(self.y, self.mean(z, h), out=self.deviation)
        self.set_scales(self._log_scales)

    def set_scales(self, log_scales: Floats | None) -> None:
        """Condition on log lambda, which makes the errors normal; None undoes that."""
        self._log_scales, data = log_scales, self.data
        self.student = self.errors is Errors.STUDENT and log_scales is None
        if log_scales is None:
            np.multiply(self.deviation, data[OBSERVED], out=data[RESIDUAL])
        else:
            self._scale_sums = divide_by_scales(
                self.deviation,
                data[OBSERVED],
                log_scales,
                self.inverse_gamma_scales,
                data[RESIDUAL],
            )
        if self.mean_has_path:
            np.multiply(self._mean_slope, -data[OBSERVED], out=data[RESIDUAL_SLOPE])
            if log_scales is not None:
                data[RESIDUAL_SLOPE] *= np.exp(-0.5 * log_scales)

    @property
    def inverse_gamma_scales(self) -> bool:
        """Whether lambda is inverse gamma, as for Student-t errors, rather than log-normal."""
        return self.errors is not Errors.LATENT_LOGNORMAL

    def sync(self, z: Floats, h: Floats) -> None:
        """Make the residuals those of this point, if the mean varies."""
        if self.mean_varies:
            self.set_mean(z, h)

    def log_density(self, h: Floats, z: Floats, theta: Floats, depth: int = VALUE) -> float:
        """Return the sum of the terms that involve the path, and fill ``work``."""
        if self.mean_varies:
            self.set_mean(z, h)
        total = super().log_density(h, z, theta, depth)
        if self.measurements:
            total += self.measurements.add_to(self.work, h, z, depth)
        return total

    def log_prior(self, theta: Floats) -> float:
        """Return the sum of the terms that do not involve the path."""
        if self._log_scales is None:
            return theta[LOG_PRIOR]
        scales = log_scale_density(self._scale_sums, self.n, theta[TAIL], self.inverse_gamma_scales)
        return theta[LOG_PRIOR] + scales

    def log_joint(self, h: Floats, z: Floats, theta: Floats) -> float:
        """Return the whole target, up to a constant."""
        return self.log_density(h, z, theta) + self.log_prior(theta)
