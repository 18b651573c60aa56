"""Default priors, and the three ways to replace one: a number, a distribution or a function."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INTERPRETED, draw_with_rng
from pymc_sv.distributions.signed_beta import SignedBeta
from pymc_sv.engine.errors import SYMMETRIC
from pymc_sv.labels import aligned
from pymc_sv.models.spec import note_change
from pymc_sv.options import ERROR_PARAMETERS

DEFAULTS: dict[str, Callable[[], TensorVariable]] = {
    "phi": lambda: SignedBeta.dist(20, 1.5),
    "sigma": lambda: pm.HalfNormal.dist(1.0),
    "rho": lambda: SignedBeta.dist(4, 4),
    # The exponential has no memory, so this is nu - 2 ~ Exponential(0.1).
    "nu": lambda: pm.Truncated.dist(pm.Exponential.dist(0.1), lower=2.0),
    "tau": lambda: pm.HalfNormal.dist(1.0),
    "skew": lambda: pm.Normal.dist(0.0, 0.5),
    "tails": lambda: pm.HalfNormal.dist(0.5),
    "zero_chance": lambda: pm.Beta.dist(1, 1),
    "premium": lambda: pm.Normal.dist(0.0, 1.0),
    **{name: partial(getattr(pm, x.prior[0]).dist, *x.prior[1:]) for name, x in SYMMETRIC.items()},
}
_RANDOM_OPS = (RandomVariable, SymbolicRandomVariable)


def check_prior_names(priors: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse a prior for a parameter that the model does not have."""
    needs = {
        "rho": "leverage=True",
        **{x: f"errors={law!r}" for law, names in ERROR_PARAMETERS.items() for x in names},
        "zero_chance": "zeros='no_trade'",
        "beta": "mean='constant', ar or regressors",
        "premium": "in_mean=True",
        "gamma": "volatility_regressors",
        "seasonal": "season",
        "correlation": "volatility='correlated'",
        "drift": "drift=True",
    }
    for name in priors:
        if name not in known:
            hint = f"Pass {needs[name]} too." if name in needs else f"Its names are {list(known)}."
            raise ValueError(f"priors has '{name}', which is no parameter of this model. {hint}")
        if f"{name}2" in priors:
            raise ValueError(f"priors has both '{name}' and '{name}2'. Keep one.")


def declare(name: str, prior: Any, dims: str | tuple[str, ...] | None = None) -> Any:
    """Add a parameter to the model on the context stack, and return it or its fixed value."""
    model = pm.modelcontext(None)
    # register_rv would take a string's letters for dimensions.
    dims = (dims,) if isinstance(dims, str) else dims
    shape = tuple(len(model.coords[x]) for x in dims or ())
    if _is_distribution(prior):
        if prior.name is not None:
            raise ValueError(
                f"The prior for '{name}' belongs to a model. Use the .dist form, "
                "such as pm.Normal.dist(0, 1), which takes no name."
            )
        # Resizing makes a copy, so the caller's object can serve other models.
        size = shape[: len(shape) - prior.owner.op.ndim_supp]
        return model.register_rv(change_dist_size(prior, size), name, dims=dims)
    if callable(prior):
        value = prior(name)
        if name not in model.named_vars:
            value = pt.as_tensor(_in_order(name, value, dims))
            is_shared = value.ndim < len(shape)
            return pm.Deterministic(
                name, pt.broadcast_to(value, shape) if is_shared else value, dims=dims
            )
        if value is not model[name]:
            # The trace's variable of this name is then not the parameter.
            note_change(model)
        return value
    values = _in_order(name, prior, dims)
    try:
        fixed = np.broadcast_to(np.asarray(values, dtype=float), shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"The prior for '{name}' must be a number, a distribution such as pm.Normal.dist(0, "
            f"1), or a function of the name that declares it, not {prior!r}."
        ) from None
    return fixed if shape else float(fixed)


def _in_order(name: str, value: Any, dims: tuple[str, ...] | None) -> Any:
    coords = pm.modelcontext(None).coords
    return aligned(value, {dim: coords[dim] for dim in dims or ()}, f"priors['{name}']")


def declare_or_default(
    key: str, priors: Mapping[str, Any], suffix: str = "", dims: str | None = None
) -> Any:
    """Declare the parameter ``key + suffix`` with its given or default prior.

    The prior of a standard deviation may be given for its square, under ``key + "2"``.
    """
    if f"{key}2" not in priors:
        return declare(key + suffix, priors[key] if key in priors else DEFAULTS[key](), dims)
    variance = declare(f"{key}2{suffix}", priors[f"{key}2"], dims)
    if not isinstance(variance, TensorVariable):
        return np.sqrt(variance)
    return pm.Deterministic(key + suffix, pt.sqrt(variance), dims=dims)


def declare_stored(
    key: str, priors: Mapping[str, Any], suffix: str = "", dims: str | None = None
) -> Any:
    """Declare as :func:`declare_or_default`, but keep a fixed value as data, for the trace."""
    value = declare_or_default(key, priors, suffix, dims)
    return (
        value
        if isinstance(value, TensorVariable)
        else pm.Data(key + suffix, np.array(value), dims=dims)
    )


def describe_prior(prior: Any) -> dict[str, Any]:
    """Write a prior as JSON. One that cannot be rebuilt from numbers is marked as custom."""
    if not _is_distribution(prior):
        try:
            return (
                {"custom": True}
                if callable(prior)
                else {"value": np.asarray(prior, float).tolist()}
            )
        except (TypeError, ValueError):
            return {"custom": True}
    op = prior.owner.op
    family = next((name for name, cls in _families().items() if cls.rv_type is type(op)), None)
    parameters = op.dist_params(prior.owner) if family else []
    if not family or any(
        v.owner and isinstance(v.owner.op, _RANDOM_OPS) for v in ancestors(parameters)
    ):
        return {"custom": True}
    return {"family": family, "parameters": [p.eval(mode=INTERPRETED).tolist() for p in parameters]}


def rebuild_prior(description: Mapping[str, Any]) -> Any:
    """Invert :func:`describe_prior`; None for a custom prior."""
    if "family" not in description:
        return description.get("value")
    parameters = [np.asarray(value, dtype=float) for value in description["parameters"]]
    op = _families()[description["family"]].rv_op
    if isinstance(op, RandomVariable):
        return draw_with_rng(op, *parameters, size=None, rng=normalize_rng_param(None))[1]
    return op(*parameters)


def _families() -> dict[str, Any]:
    names = "Normal HalfNormal Beta Gamma InverseGamma Exponential LogNormal Uniform StudentT"
    names += " HalfStudentT HalfCauchy Cauchy TruncatedNormal Laplace MvNormal"
    return {"SignedBeta": SignedBeta, **{name: getattr(pm, name) for name in names.split()}}


def _is_distribution(prior: Any) -> bool:
    return isinstance(getattr(getattr(prior, "owner", None), "op", None), _RANDOM_OPS)
