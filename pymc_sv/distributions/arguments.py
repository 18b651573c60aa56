"""Checks on the scalar arguments of the distributions."""

import math
from typing import Any

import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_sv.engine.errors import SYMMETRIC
from pymc_sv.labels import TIME, aligned, is_labelled

RANGES = {
    "mu": (-math.inf, math.inf, "finite"),
    "phi": (-1.0, 1.0, "strictly between -1 and 1"),
    "sigma": (0.0, math.inf, "positive"),
    "rho": (-1.0, 1.0, "strictly between -1 and 1"),
    "nu": (2.0, math.inf, "finite and above 2, so that the errors have a variance"),
    "tau": (0.0, math.inf, "positive"),
    "skew": (-math.inf, math.inf, "finite"),
    "tails": (0.0, math.inf, "positive"),
    "zero_chance": (0.0, 1.0, "strictly between 0 and 1"),
    "start_sd": (0.0, math.inf, "positive"),
    "first_variance": (0.0, math.inf, "positive"),
    "zero_threshold": (0.0, math.inf, "positive"),
    **{name: (x.least, math.inf, f"finite and above {x.least:g}") for name, x in SYMMETRIC.items()},
}


def check_range(name: str, value: float) -> float:
    """Return ``value`` as a float if the parameter ``name`` may take it."""
    low, high, wanted = RANGES[name]
    if not low < value < high:
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")
    return float(value)


def require_double_precision() -> None:
    """Refuse single precision, since the kernels and the steps' functions take doubles."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            "pymc_sv needs double precision. Set pytensor.config.floatX = 'float64' before you "
            "declare the model."
        )


def as_float_tensor(value: Any) -> TensorVariable:
    """Convert to a double-precision tensor, keeping constants constant."""
    tensor = pt.as_tensor_variable(value)
    if isinstance(tensor, Constant):
        return pt.constant(tensor.data.astype("float64"))
    return tensor.astype("float64")


def scalar_parameter(name: str, value: Any) -> TensorVariable:
    """Convert a number or a scalar PyMC expression, and check a number's range."""
    tensor = as_float_tensor(value)
    if tensor.ndim != 0:
        raise ValueError(
            f"{name} must be a scalar, but it has {tensor.ndim} dimension(s). For several "
            f"series use sv.LogVolatilities, or pass each path one element, such as {name}[0]."
        )
    if isinstance(tensor, Constant):
        check_range(name, float(tensor.data))
    return tensor


def on_dims(value: Any, dims: Any, what: str, first: int = 0) -> Any:
    """Align a labelled argument with a variable's ``dims`` from ``first`` on; time is the first.

    Where the model has no labels for them, it has nothing to be matched with.
    """
    coords = pm.modelcontext(None).coords
    labels = [coords.get(dim) for dim in dims or ()][first:]
    if not (is_labelled(value) and labels and all(labels)):
        return value
    names = [TIME, *dims[1:]][first:]
    return aligned(value, dict(zip(names, labels, strict=True)), what)


def in_one_order(given: dict[str, Any]) -> dict[str, Any]:
    """Give arguments with the same labels the first one's order, where no ``dims`` set one."""
    orders: dict[frozenset[Any], pd.Index] = {}
    found = dict(given)
    for name, value in given.items():
        table = value.to_pandas() if isinstance(value, xr.DataArray) and value.ndim < 3 else value
        if isinstance(table, pd.Series | pd.DataFrame) and table.index.is_unique:
            order = orders.setdefault(frozenset(table.index), table.index)
            if not order.equals(table.index):
                found[name] = table.loc[order]
    return found


def series_parameter(name: str, value: Any, count: Any) -> TensorVariable:
    """Convert a scalar, or a value for each of ``count`` series, and check numbers' ranges."""
    tensor = as_float_tensor(value.to_numpy() if hasattr(value, "to_numpy") else value)
    size = tensor.type.shape[0] if tensor.ndim == 1 else None
    if tensor.ndim > 1 or (None not in (size, count) and size not in (1, count)):
        raise ValueError(
            f"{name} must be a scalar or have one value for each of the {count} series, but its "
            f"shape is {tensor.type.shape}."
        )
    for number in tensor.data.flat if isinstance(tensor, Constant) else ():
        check_range(name, float(number))
    return tensor
