"""A filter's state on disk: netCDF groups of arrays, and a description as JSON."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_sv.files import write_atomically

STATE_VERSION = 1
VERSION_NAME, _DESCRIPTION = "pymc_sv_state_format", "pymc_sv_state"
Groups = dict[str, xr.Dataset]


def write_state(path: Any, description: dict[str, Any], groups: Groups) -> None:
    """Write a state whole or not at all. It replaces an earlier state, and nothing else."""
    path = Path(path).expanduser()
    if os.path.lexists(path) and not is_state_file(path):
        raise FileExistsError(f"{path} exists, and is not a saved state. Choose another name.")
    # netCDF does not keep the unit of dates.
    units = {x: str(v["time"].dtype) for x, v in groups.items() if _is_dated(v)}
    description = description | {"time_types": units}
    attributes = {VERSION_NAME: STATE_VERSION, _DESCRIPTION: json.dumps(description)}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    checksums = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, x in group.data_vars.items()
            if x.dtype.kind == "f" and x.ndim and x.size
        }
        for name, group in groups.items()
    }
    write_atomically(path, lambda file: tree.to_netcdf(file, engine="h5netcdf", encoding=checksums))


def _is_dated(group: xr.Dataset) -> bool:
    return "time" in group.coords and group["time"].dtype.kind == "M"


def is_state_file(path: Any) -> bool:
    """Tell whether a file says that it is a saved state."""
    import h5py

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
                groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
                description = json.loads(tree.attrs[_DESCRIPTION])
                for name, dtype in description["time_types"].items():
                    times = groups[name]["time"].values.astype(dtype)
                    groups[name] = groups[name].assign_coords(time=times)
                return description, groups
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
