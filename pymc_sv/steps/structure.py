"""Read a PyMC model from the point of view of one path.

Every term of the model's log density falls in one of four classes: the path's
own prior, its :class:`Returns`, other terms that involve the path, and the rest.
Nothing is dropped, which is what lets a step target the declared posterior.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INTERPRETED
from pymc_sv.distributions.dynamics import (
    Dynamics,
    has_log_variance,
    is_banded,
    is_path,
    is_state_dependent,
    read_dynamics,
    read_recursion,
)
from pymc_sv.distributions.log_volatility import LogVolatilityRV
from pymc_sv.distributions.returns import Errors, ReturnsInputs, read_returns_node


class UnsupportedModelError(ValueError):
    """A step cannot leave this model's posterior invariant."""


def depends_on(expression: Any, variables: Iterable[Any]) -> bool:
    """Tell whether any of ``variables`` occurs in the graph of ``expression``."""
    return not set(variables).isdisjoint(ancestors([expression]))


def resolve_variable(model: pm.Model, variable: Any) -> TensorVariable:
    """Return a free variable, given itself, its name, its value variable or a list of one."""
    if isinstance(variable, list | tuple):
        if len(variable) != 1:
            raise UnsupportedModelError(
                "A step takes one path, and finds its parameters itself. "
                "For several paths, pass pm.sample a list of steps."
            )
        variable = variable[0]
    if isinstance(variable, str):
        variable = model.named_vars.get(variable, variable)
    if isinstance(variable, TensorVariable):
        variable = model.values_to_rvs.get(variable, variable)
    if not any(variable is free for free in model.free_RVs):
        raise UnsupportedModelError(
            f"'{variable}' is not a free variable of this model. Pass the path variable "
            "itself, inside the `with model:` block that declared it or with model=."
        )
    return variable


def named_terms(model: pm.Model, skip: Iterable[Any] = ()) -> dict[str, TensorVariable]:
    """Return the log-density terms by name, in value variables and with Jacobians."""
    skipped = set(skip)
    variables = [v for v in model.basic_RVs + model.potentials if v not in skipped]
    terms = model.logp(vars=variables, sum=False) if variables else []
    return {variable.name: term for variable, term in zip(variables, terms, strict=True)}


def terms_involving(
    model: pm.Model, values: list[Any], skip: Iterable[Any] = ()
) -> dict[str, TensorVariable]:
    """Return the terms in which any of the value variables occurs."""
    # Only the built terms can tell: a custom logp may use more than its variable's inputs.
    terms = named_terms(model, skip)
    return {name: term for name, term in terms.items() if depends_on(term, values)}


@dataclass(frozen=True)
class Structure:
    """One path and all that bears on it. Expressions are in value variables.

    Attributes
    ----------
    tables
        For a banded path, its recursion's tables and its vector of rho; otherwise empty.
    returns, inputs
        The observed :class:`Returns` whose log variance is the path, and its node's
        inputs; None if the likelihood is made of other distributions.
    scales
        The value variable log lambda, if the errors keep one in the model.
    measurements
        The other terms that involve the path, by name.
    others
        The terms that do not involve it, by name.
    """

    model: pm.Model
    path: TensorVariable
    dynamics: Dynamics
    returns: TensorVariable | None
    inputs: ReturnsInputs | None
    tables: list[TensorVariable]
    rho: TensorVariable
    tail: TensorVariable
    mean: TensorVariable
    scales: TensorVariable | None
    measurements: dict[str, TensorVariable]
    others: dict[str, TensorVariable]

    @property
    def path_value(self) -> TensorVariable:
        """The path's value variable."""
        return self.model.rvs_to_values[self.path]

    @property
    def errors(self) -> Errors:
        """The law of the returns' errors."""
        return Errors.NORMAL if self.inputs is None else self.inputs.errors

    @property
    def is_stationary(self) -> bool:
        """Whether the path starts in its stationary distribution, around its level mu."""
        return isinstance(self.path.owner.op, LogVolatilityRV) or is_banded(self.path)

    @property
    def is_linear_first_order(self) -> bool:
        """Whether :attr:`dynamics` describes the path in full."""
        return not (is_banded(self.path) or is_state_dependent(self.path))

    @property
    def other_paths(self) -> list[TensorVariable]:
        """The value variables of the model's other latent time series."""
        free = self.model.free_RVs
        return [self.model.rvs_to_values[v] for v in free if is_path(v) and v is not self.path]

    def observations(self) -> Any:
        """Return the present values of the returns."""
        return self.model.rvs_to_values[self.returns].eval(mode=INTERPRETED)


def read_structure(model: pm.Model, path: Any) -> Structure:
    """Classify the terms of ``model`` by how they involve ``path``."""
    path = resolve_variable(model, path)
    try:
        dynamics = read_dynamics(path)
    except ValueError as error:
        raise UnsupportedModelError(str(error)) from None
    if model.rvs_to_transforms[path] is not None:
        raise UnsupportedModelError(
            f"'{path}' has a transform. Declare it without one, or leave it to NUTS."
        )
    returns = _find_returns(model, path)
    inputs = None if returns is None else read_returns_node(returns)
    zero = pt.constant(0.0, dtype="float64")
    observation = [zero] * 3 if inputs is None else [inputs.rho, inputs.tail, inputs.mean]
    *parts, rho, tail, mean = model.replace_rvs_by_values([*dynamics, *observation])
    latent = inputs.scales if inputs and inputs.errors >= Errors.LATENT_STUDENT else None
    terms = named_terms(model, skip=[path, returns, latent])
    path_value = model.rvs_to_values[path]
    measurements = {name: term for name, term in terms.items() if depends_on(term, [path_value])}
    structure = Structure(
        model=model,
        path=path,
        dynamics=Dynamics(*parts),
        returns=returns,
        inputs=inputs,
        tables=_tables(model, path, inputs),
        rho=rho.sum() if rho.ndim else rho,
        tail=tail,
        mean=mean,
        scales=None if latent is None else _scales_value(model, latent, {**terms, "mean": mean}),
        measurements=measurements,
        others={name: term for name, term in terms.items() if name not in measurements},
    )
    _refuse_moving_settings(structure)
    return structure


def _find_returns(model: pm.Model, path: TensorVariable) -> TensorVariable | None:
    """Pick the returns that the kernels will handle: the ones with leverage, if any."""
    nodes = {y: read_returns_node(y) for y in model.observed_RVs if y.ndim == 1}
    mine = {y: inputs for y, inputs in nodes.items() if inputs and has_log_variance(path, inputs.h)}
    return max(mine, key=lambda y: mine[y].has_leverage, default=None)


def _tables(
    model: pm.Model, path: TensorVariable, inputs: ReturnsInputs | None
) -> list[TensorVariable]:
    if not is_banded(path):
        return []
    recursion = read_recursion(path)
    rho = pt.zeros_like(recursion.sd[0]) + (inputs.rho if inputs else 0.0)
    return model.replace_rvs_by_values([*recursion, rho])


def _scales_value(
    model: pm.Model, latent: TensorVariable, expressions: dict[str, TensorVariable]
) -> TensorVariable:
    transform = model.rvs_to_transforms.get(latent)
    if latent not in model.free_RVs or getattr(transform, "name", None) != "log":
        raise UnsupportedModelError(f"'{latent}' is no longer as declared. Use NUTS on this model.")
    value = model.rvs_to_values[latent]
    for name, expression in expressions.items():
        if depends_on(expression, [value]):
            raise UnsupportedModelError(f"'{name}' depends on '{latent}'. Use NUTS on this model.")
    return value


def _refuse_moving_settings(structure: Structure) -> None:
    if structure.inputs is None:
        return
    for name, expression in (("rho", structure.rho), ("nu or tau", structure.tail)):
        if depends_on(expression, [structure.path_value]):
            raise UnsupportedModelError(
                f"{name} of '{structure.returns}' depends on '{structure.path}'. "
                "Use NUTS on this model."
            )
    if depends_on(structure.inputs.threshold, structure.model.free_RVs):
        raise UnsupportedModelError(
            f"zero_threshold of '{structure.returns}' is random. Make it a number, or use NUTS."
        )
