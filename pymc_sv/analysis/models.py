"""Find the model that made a trace, and refuse any other."""

import json
import re
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_sv._compat import Trace, get_group, new_trace
from pymc_sv.analysis.axes import SAMPLE_GROUPS, require_whole, restore_axis
from pymc_sv.analysis.traces import description_of, groups_of, observed_returns
from pymc_sv.graph.model import Reading, read
from pymc_sv.graph.nodes import evaluate, is_free_input
from pymc_sv.models.priors import rebuild_prior
from pymc_sv.models.realised import CONTAINER, MEASUREMENT
from pymc_sv.models.spec import EXTENSIONS, FORMAT_NAME, SPEC_DIMENSION, Spec, read_description
from pymc_sv.models.univariate import DATA_DIMS, declare_model
from pymc_sv.sampling.metadata import TERMS, term_values
from pymc_sv.sampling.mixing import parameter_names

# What an analysis takes from the model, by the number of EXTENSIONS that leave that as described.
PRIORS, LIKELIHOOD, FUTURE, VOLATILITY = range(4)


class NoModelError(ValueError):
    """The trace does not describe its model well enough, and none was given."""


def description_holds(trace: Trace, need: int) -> bool:
    """Tell whether any extension of a ready-made model leaves alone what is needed."""
    description = read_description(get_group(trace, "constant_data")) or {}
    return "extended" not in description or description["extended"] in EXTENSIONS[:need]


def description_is_enough(trace: Trace) -> bool:
    """Tell whether a trace can be forecast with no model at hand."""
    description = read_description(get_group(trace, "constant_data")) or {"mean": "custom"}
    return description.get("mean") != "custom" and description_holds(trace, FUTURE)


def model_of(trace: Trace, model: pm.Model | None, need: int) -> tuple[Trace, pm.Model]:
    """Return a trace on its model's axes, and that model.

    It is ``model``, else the ready-made model that the trace describes, else the context's.
    """
    require_whole(description_of(trace))
    if model is None:
        try:
            return trace, _rebuilt(trace, need)
        except NoModelError:
            if (model := pm.Model.get_context(error_if_none=False)) is None:
                raise
    trace = _on_axes_of(trace, model)
    if fault := _mismatch(trace, model):
        raise ValueError(
            f"{fault}. Pass the model that was sampled as model=, with the data it had then, and "
            "a trace that was cut along no axis but chain and draw."
        )
    return trace, model


def _on_axes_of(trace: Trace, model: pm.Model) -> Trace:
    """Give each variable the model's order of its axes, and each axis that of its labels."""
    groups = groups_of(trace)
    names = [x for x in SAMPLE_GROUPS if x in groups]
    dims = dict.fromkeys(str(dim) for x in names for dim in groups[x].dims)
    for dim in (x for x in dims if x not in ("chain", "draw", SPEC_DIMENSION)):
        is_numbered = dim in model.coords or re.search(r"_dim_\d+$", dim)
        longest = max(groups[x].sizes.get(dim, 0) for x in names)
        restore_axis(groups, dim, model.coords.get(dim) or (longest if is_numbered else None))
    for name in names:
        group = groups[name]
        for key, values in list(group.data_vars.items()):
            stem = re.sub(r"_(last|mean|sd)$", "", str(key)) if key not in model.named_vars else key
            declared = model.named_vars_to_dims.get(stem, [None] * values.ndim)
            order = [dim or f"{stem}_dim_{axis}" for axis, dim in enumerate(declared)]
            order = [dim for dim in ("chain", "draw", *order) if dim in values.dims]
            if len(order) == values.ndim and tuple(order) != values.dims:
                group = group.assign({key: values.transpose(*order)})
        groups[name] = group
    return new_trace(groups)


def _rebuilt(trace: Trace, need: int) -> pm.Model:
    constants, posterior = get_group(trace, "constant_data"), get_group(trace, "posterior")
    spec = Spec.of(read_description(constants))
    if spec is None or spec.mean == "custom":
        raise NoModelError(
            "This trace is not from a ready-made univariate model, or its mean is a function, "
            "so it does not describe its model. Pass model= too."
        )
    if not description_holds(trace, need):
        raise NoModelError(
            "This trace is from a ready-made model that was then extended or changed, so it does "
            "not describe its model. Pass model= too."
        )
    priors = {name: rebuild_prior(prior) for name, prior in spec.priors.items()}
    for name in [name for name, prior in priors.items() if prior is None]:
        if need == PRIORS or name not in posterior:
            raise NoModelError(
                f"The prior of '{name}' could not be stored in the trace. Pass model= too."
            )
        # A stand-in of the same name and shape is enough where only the draws are used.
        priors[name] = pm.Normal.dist()
    observed = observed_returns(trace)
    values = {"returns": observed.values} | {
        name: constants[name].values.reshape(constants[name].shape[: len(dims)])
        for name, dims in DATA_DIMS.items()
        if name in constants and name != "returns"
    }
    if spec.realised:
        values[CONTAINER] = get_group(trace, "observed_data")[MEASUREMENT].values
    with warnings.catch_warnings(action="ignore"):
        model = declare_model(spec, observed.get_index("time"), values, priors)
    for variable in (*model.free_RVs, *model.deterministics):
        if variable.name in constants:
            raise NoModelError(
                f"'{variable}' was fixed after the model was built. Pass model= too."
            )
    if model.deterministics and (changed := _redefined(posterior, read(model))):
        raise NoModelError(
            f"'{changed}' is not the function of the other variables that the ready-made model "
            "has, as after pm.do. Pass model= too."
        )
    return model


def _redefined(posterior: xr.Dataset, reading: Reading) -> str | None:
    """Name a deterministic whose first draw is not what the model makes of the free variables."""
    first = posterior.isel(chain=0, draw=0)
    point = {x: first[x.name].values for x in reading.free if x.name in first}
    for name, x in reading.named.items():
        is_known = name in first and point.keys() >= set(filter(is_free_input, ancestors([x])))
        # The margin is for a trace that was stored in fewer bits.
        if is_known and not np.allclose(evaluate([x], point)[0], first[name], 1e-2, 1e-2):
            return name
    return None


def _mismatch(trace: Trace, model: pm.Model) -> str | None:
    """Name a difference between a model and the one that made a trace."""
    reading, posterior = read(model), get_group(trace, "posterior")
    observed, constants = get_group(trace, "observed_data"), get_group(trace, "constant_data")
    for y in reading.data:
        # The reading has a VAR's gaps filled, as the traces of earlier releases have.
        declared = getattr(model.rvs_to_values[reading.variables[y]], "data", ())
        forms = (reading.data_values(y), declared)
        if y.name not in observed or not any(_same(observed[y.name], x) for x in forms):
            return f"The model's '{y}' is not the series in this trace"
    for name in set(map(str, observed.data_vars)) - set(model.named_vars):
        return f"The trace has the data '{name}', and the model has not"
    for x in model.data_vars:
        value = x.get_value() if hasattr(x, "get_value") else x.data
        if x.name in constants and x.name != FORMAT_NAME and not _same(constants[x.name], value):
            return f"The model's pm.Data '{x}' has changed since the fit"
    for x in reading.free:
        for group in (posterior, get_group(trace, "path_draws")):
            if (
                x.name in group
                and group[x.name].shape[2:] != reading.shape(x)
                and not description_of(trace)
            ):
                return f"'{x}' has another shape in the trace than the model's {reading.shape(x)}"
    if TERMS in posterior.attrs:
        # PyMC 5 takes the log of a small whole number in half precision, and PyMC 6 does not.
        is_same = str(posterior.attrs.get("inference_library_version"))[:2] == pm.__version__[:2]
        return _changed_term(json.loads(posterior.attrs[TERMS]), model, 1e-6 if is_same else 1e-3)
    for name in (name for name in parameter_names(posterior) if name not in model.named_vars):
        if not name.endswith("__"):
            return f"The posterior has '{name}', and the model has not"
    ours, theirs = read_description(model), read_description(constants)
    if (
        ours
        and theirs
        and (Spec.of(ours), ours.get("extended")) != (Spec.of(theirs), theirs.get("extended"))
    ):
        return (
            "The model has other options than the one that made this trace"
            if "terms" in theirs
            else None
        )
    return None


def _same(stored: xr.DataArray, value: Any) -> bool:
    value = np.asarray(value).ravel()
    is_real = value.dtype.kind == "f"
    # A trace may have been stored in single precision.
    with np.errstate(over="ignore"):
        forms = [value, value.astype("float32")] if is_real else [value]
    return any(np.array_equal(stored.values.ravel(), x, equal_nan=is_real) for x in forms)


def _changed_term(then: dict[str, Any], model: pm.Model, tolerance: float) -> str | None:
    now, free = term_values(read(model)), {x.name for x in model.free_RVs}
    for name in then.keys() - now.keys():
        return f"The sampled model had '{name}', and this one has not"
    # A free variable that was added afterwards, as for a prediction, changes nothing before it.
    for name in now.keys() - then.keys() - free:
        return f"This model has '{name}', and the sampled one had not"
    for name, value in then.items():
        pair: Any = value, now[name]
        if None not in pair and not np.isclose(pair[0], pair[1], tolerance, tolerance):
            return f"The density of '{name}' is not what it was in the sampled model"
    return None
