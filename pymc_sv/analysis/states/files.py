"""A filter's state on disk: netCDF groups of arrays, and a description as JSON."""

import json
import os
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import xarray as xr

from pymc_sv.files import write_atomically

STATE_VERSION = 1
VERSION_NAME, _DESCRIPTION = "pymc_sv_state_format", "pymc_sv_state"
_TYPE = "numpy_type"
Groups = dict[str, xr.Dataset]


def write_state(path: Any, description: dict[str, Any], groups: Groups) -> None:
    """Write a state whole or not at all. It replaces an earlier state, and nothing else."""
    path = Path(path).expanduser()
    if os.path.lexists(path) and not is_state_file(path):
        raise FileExistsError(f"{path} exists, and is not a saved state. Choose another name.")

    def write(file: Any) -> None:
        # xarray's writer would import Dask, which takes longer than the writing.
        with h5netcdf.File(file, "w") as root:
            root.attrs.update({VERSION_NAME: STATE_VERSION, _DESCRIPTION: json.dumps(description)})
            for name, dataset in groups.items():
                group = root.create_group(name)
                group.attrs.update(dataset.attrs)
                group.dimensions = dict(dataset.sizes)
                for key, variable in dataset.variables.items():
                    _write_variable(group, str(key), variable)

    write_atomically(path, write)


def _write_variable(group: Any, name: str, variable: xr.Variable) -> None:
    """Write dates and booleans as integers beside their type, and numbers with a checksum."""
    values, kind = variable.values, variable.values.dtype.kind
    if kind in "OUT":
        texts = values.astype(str).astype(object)
        group.create_variable(name, variable.dims, h5py.string_dtype(), texts)
        return
    data = values.astype("int64") if kind in "Mmb" else values
    checksum = {"fletcher32": True} if values.ndim and values.size else {}
    stored = group.create_variable(name, variable.dims, data=data, **checksum)
    stored.attrs[_TYPE] = str(values.dtype)


def _restored(group: xr.Dataset) -> xr.Dataset:
    variables = {
        name: (x.dims, x.values.astype(x.attrs.get(_TYPE, x.dtype)))
        for name, x in group.variables.items()
    }
    return xr.Dataset(variables, attrs=group.attrs)


def is_state_file(path: Any) -> bool:
    """Tell whether a file says that it is a saved state."""
    try:
        with h5py.File(Path(path).expanduser(), "r") as file:
            return VERSION_NAME in file.attrs
    except (OSError, KeyError, RuntimeError):
        return False


def read_state(path: Any) -> tuple[dict[str, Any], Groups]:
    """Return a saved state's description and groups."""
    try:
        with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf") as tree:
            if (version := int(tree.attrs[VERSION_NAME])) <= STATE_VERSION:
                groups = {name: _restored(x.to_dataset()) for name, x in tree.children.items()}
                return json.loads(tree.attrs[_DESCRIPTION]), groups
    except (OSError, KeyError, RuntimeError, ValueError):
        raise ValueError(
            f"The state in {path} is damaged. Filter the saved fit through the new rows again."
        ) from None
    raise ValueError(
        f"The state in {path} has format {version}, and this pymc_sv reads up to {STATE_VERSION}. "
        "Upgrade pymc_sv."
    )


def as_dataset(arrays: dict[str, Any]) -> xr.Dataset:
    """Hold arrays and numbers whose axes need no names."""
    return xr.Dataset(
        {
            name: ([f"{name}_{axis}" for axis in range(getattr(x, "ndim", 0))], x)
            for name, x in arrays.items()
        }
    )


def as_arrays(group: xr.Dataset) -> dict[str, Any]:
    """Undo :func:`as_dataset`."""
    return {str(name): x.values.copy() if x.ndim else x.item() for name, x in group.items()}
