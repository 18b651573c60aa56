"""Express a univariate model's graph as a :class:`Process`.

Besides :class:`Returns` this reads a stock ``pm.Normal`` or ``pm.StudentT`` whose
log scale is linear in the path. Each form is measured at a few flat paths and
then checked at another, so a model that does not have it is refused.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV, StudentTRV

from pymc_sv._compat import INTERPRETED
from pymc_sv.analysis.traces import evaluate_draws
from pymc_sv.distributions.dynamics import (
    has_log_variance,
    is_path,
    is_state_dependent,
    read_recursion,
)
from pymc_sv.distributions.returns import Errors, read_returns_node
from pymc_sv.models.process import Process

_PROBES = np.array([-2.0, -1.0, 0.0, 1.0, 0.4])
Values = Mapping[str, np.ndarray]


class Equations:
    """The one path and the one observed series of a model, as functions of its other variables.

    Attributes
    ----------
    parameters : list
        The free variables that the equations involve, besides the path and lambda.
    """

    def __init__(self, model: pm.Model) -> None:
        paths = [variable for variable in model.free_RVs if is_path(variable)]
        observed = [y for y in model.observed_RVs if set(paths) & set(ancestors([y]))]
        if len(paths) != 1 or len(observed) != 1:
            raise ValueError(
                f"This needs a univariate model, but the model has {len(paths)} latent path(s) "
                f"behind {len(observed)} observed variable(s). Fit each series by itself."
            )
        self.path, self.observed, self.returns = (
            paths[0],
            observed[0],
            read_returns_node(observed[0]),
        )
        self.n = len(model.rvs_to_values[self.observed].eval(mode=INTERPRETED))
        self.errors = Errors.NORMAL
        log_variance, self._mean, rho, tail = self._observation()
        recursion = read_recursion(self.path)
        self._scalars = [*recursion, rho + pt.zeros_like(recursion.sd[0]), tail]
        self._log_variance = log_variance
        free = model.free_RVs
        found = set(ancestors([*self._scalars, log_variance, self._mean], blockers=free))
        self.parameters = [
            variable for variable in free if variable in found and variable is not self.path
        ]
        for variable in self.parameters:
            if variable.dtype != "float64":
                raise self._refusal(f"depends on the discrete variable '{variable}'")
        self._in_mean = self.path in set(ancestors([self._mean], blockers=free))

    def _observation(self) -> tuple[Any, Any, Any, Any]:
        zero, node = pt.constant(0.0), self.observed.owner
        if self.returns:
            self.errors = self.returns.errors
            return self.returns.h, self.returns.mean, self.returns.rho, self.returns.tail
        if not isinstance(node.op, NormalRV | StudentTRV):
            raise self._refusal("is not a sv.Returns, a pm.Normal or a pm.StudentT")
        *tail, mean, scale = node.op.dist_params(node)
        if not tail:
            return 2 * pt.log(scale), mean, zero, zero
        self.errors, nu = Errors.STUDENT, tail[0].ravel()[0]
        if not all(tail[0].type.broadcastable):
            raise self._refusal("has degrees of freedom that vary in time")
        return 2 * pt.log(scale) + pt.log(nu / (nu - 2)), mean, zero, nu

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"'{self.observed}' {reason}, so this is not a model of returns that can be analysed "
            "here."
        )

    def _at_flat_path(self, expression: Any, level: Any) -> Any:
        if self.path not in set(ancestors([expression])):
            return pt.broadcast_to(expression, (self.n,))
        if self.path.ndim > 1:
            raise self._refusal("involves a superposition other than as its log variance")
        flat = self.path.type.filter_variable(
            pt.full((self.n,), level, dtype="float64"), allow_convert=True
        )
        return pt.broadcast_to(
            graph_replace(expression + 0, {self.path: flat}, strict=False), (self.n,)
        )

    def _evaluate(self, outputs: list[Any], values: Values) -> list[np.ndarray]:
        count = len(next(iter(values.values()))) if values else 1
        return evaluate_draws(
            outputs, {variable: values[variable.name] for variable in self.parameters}, count
        )

    def log_variance_map(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b, for each draw, such that the log variance is a + b times the path."""
        if has_log_variance(self.path, self._log_variance):
            return np.zeros(1), np.ones(1)
        lines = [self._at_flat_path(self._log_variance, level) for level in _PROBES[2:]]
        at_zero, at_one, check = self._evaluate(
            [pt.stack([x.min(), x.max()]) for x in lines], values
        )
        shift, slope = at_zero[:, :1], at_one[:, :1] - at_zero[:, :1]
        linear = np.allclose(check, shift + slope * _PROBES[-1], equal_nan=True)
        if not linear or (slope == 0).any() or self._in_mean:
            raise self._refusal(
                f"has no log variance that is the same linear function of '{self.path}' at all "
                "times"
            )
        return shift[:, 0], slope[:, 0]

    def process(self, values: Values) -> Process:
        """Return the process of each draw, in terms of the log variance."""
        drift, sd, coefficients, rho, tail = self._evaluate(self._scalars, values)
        shift, slope = (x[:, None, None] for x in self.log_variance_map(values))
        return Process(
            slope * drift + shift * (1 - coefficients.sum(axis=-1)),
            abs(slope) * sd,
            coefficients,
            rho,
            **dict(zip(("on_sd", "on_variance", "on_log"), self._loadings(values), strict=True)),
            nu=tail if self.errors in (Errors.STUDENT, Errors.LATENT_STUDENT) else None,
            tau=tail if self.errors is Errors.LATENT_LOGNORMAL else None,
            state_dependent=is_state_dependent(self.path),
        )

    def _loadings(self, values: Values) -> Any:
        if not self._in_mean:
            return 0.0, 0.0, 0.0
        changes = [
            self._at_flat_path(self._mean, level) - self._at_flat_path(self._mean, 0.0)
            for level in _PROBES
        ]
        ends = self._in_chunks(pt.stack([pt.stack([x.min(), x.max()]) for x in changes]), values)
        basis = np.stack([np.expm1(_PROBES / 2), np.expm1(_PROBES), _PROBES], axis=1)
        loadings = np.linalg.pinv(basis) @ ends[..., 0].T
        size = np.abs(ends).max(axis=(1, 2))
        if (np.abs((basis @ loadings).T[..., None] - ends).max(axis=(1, 2)) > 1e-6 * size).any():
            raise self._refusal("has a mean that is not linear in exp(h / 2), exp(h) and h")
        # Rounding leaves a trace on the absent terms, which exp(h) could magnify.
        return np.where(np.abs(loadings) > 1e-9 * size, loadings, 0.0)

    def _in_chunks(self, expression: Any, values: Values) -> np.ndarray:
        """Evaluate a summary of a time-long expression without holding it for all draws."""
        count, size = len(next(iter(values.values()))) if values else 1, max(1, 5_000_000 // self.n)
        chunks = (
            {name: x[start : start + size] for name, x in values.items()}
            for start in range(0, count, size)
        )
        return np.concatenate([self._evaluate([expression], chunk)[0] for chunk in chunks])

    def base_mean(self, values: Values, process: Process, times: slice = slice(None)) -> np.ndarray:
        """Return the part of the mean that does not involve the path, by draw and time."""
        means = self._in_chunks(self._at_flat_path(self._mean, 0.0)[times], values)
        return means - np.reshape(process.premium(0.0), (-1, 1))
