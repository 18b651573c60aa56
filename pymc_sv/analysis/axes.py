"""Put a trace's labels back in the order of its model, and note the axes that were cut."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv.models.axes import implied_axes, parameter_dims
from pymc_sv.models.spec import SPEC_DIMENSION
from pymc_sv.series import as_dates

Groups = dict[str, xr.Dataset]
# A forecast has times of its own, and shares its other axes with these groups.
SAMPLE_GROUPS = ("posterior", "observed_data", "constant_data", "path_draws", "path_summary")
_DIMS_IN_ORDER = ("chain", "draw", "time", "regressor", "series")


def _keys(labels: Any) -> pd.Index:
    """Return labels in the form in which a model's, a description's and a trace's agree."""
    labels = as_dates(pd.Index(labels))
    if isinstance(labels, pd.DatetimeIndex):
        return (labels if labels.tz is None else labels.tz_convert(None)).as_unit("ns")
    return labels.map(str)


def restore_axis(groups: Groups, dim: str, known: Any) -> tuple[Any, np.ndarray | None]:
    """Give every group the same labels of an axis, in the model's order.

    Parameters
    ----------
    groups : dict
        It is changed in place.
    dim : str
    known : sequence, int or None
        The model's labels; or their number if they increase; or None if nothing is known.

    Returns
    -------
    labels : pandas.Index or None
        None if no group has the axis.
    places : ndarray or None
        The labels' positions in the model; None if some are gone, and it is not known which.
    """
    names = [*SAMPLE_GROUPS, *["predictions"] * (dim != "time")]
    if any(dim in groups[x].coords and dim not in groups[x].dims for x in names if x in groups):
        raise ValueError(
            f"One label of '{dim}' was selected from the trace, which dropped that axis. Select a "
            f"list, as in {dim}=[...], or pass the whole trace and select from the result."
        )
    found = {x: groups[x].get_index(dim) for x in names if x in groups and dim in groups[x].dims}
    if not found:
        return None, None
    labels = next(iter(found.values()))
    for name, other in found.items():
        if not other.equals(labels) and (labels := labels[labels.isin(other)]).empty:
            raise ValueError(
                f"The trace's groups '{next(iter(found))}' and '{name}' have no label of '{dim}' "
                "in common. Rename or select labels in all groups alike."
            )
    places, size = None, known if isinstance(known, int | None) else len(known)
    if isinstance(known, int | None):
        is_sortable = labels.dtype.kind in ("M" if known is None else "iufM")
        labels = (
            labels.sort_values() if is_sortable and not labels.is_monotonic_increasing else labels
        )
    elif (own := _keys(known)).is_unique and (at := own.get_indexer(_keys(labels))).min() >= 0:
        labels, places = labels[at.argsort()], np.sort(at)
    if places is None and size in (None, len(labels)):
        # Labels that the model never had are new names for its own.
        places = np.arange(len(labels))
    for name, index in found.items():
        if not index.equals(labels):
            if not (index.is_unique and labels.is_unique):
                raise ValueError(
                    f"The trace was reordered or cut along '{dim}', whose labels repeat, so they "
                    "cannot be matched. Pass the trace as it was sampled."
                )
            groups[name] = groups[name].isel({dim: index.get_indexer(labels)})
    return labels, places


def conform(groups: Groups, description: dict[str, Any]) -> None:
    """Make a ready-made model's groups as it sampled them, but for the axes that were cut.

    The description then has the trace's own labels, and lists those axes under ``cut``.
    """
    axes = {
        "time": None,
        "factor": None,
        **implied_axes(description),
        **description.get("axes", {}),
    }
    cut, kept = [], {}
    for dim, known in axes.items():
        labels, places = restore_axis(groups, dim, known)
        if labels is None:
            continue
        if dim == "factor" and known is None and labels.dtype.kind == "i":
            labels, places = restore_axis(groups, dim, int(labels.max()))
        size = len(labels) if known is None else known if isinstance(known, int) else len(known)
        if places is None or len(np.unique(places)) != size or len(labels) != size:
            cut.append(dim)
        kept[dim] = labels, places, size
    for name in (x for x in (*SAMPLE_GROUPS, "predictions") if x in groups):
        groups[name] = groups[name].transpose(*_DIMS_IN_ORDER, ..., missing_dims="ignore")
    for name, dims in parameter_dims(description).items():
        if set(dims) <= kept.keys():
            _complete(groups, name, {dim: kept[dim] for dim in dims}, description["kind"])
    changes: dict[str, Any] = {"cut": cut, "has_model_axes": True}
    if "series" in kept:
        changes["series"] = list(map(str, kept["series"][0]))
        if description["kind"] == "cholesky" and changes["series"] != description["series"]:
            raise ValueError(
                "A Cholesky model's variables are named after its series, so 'series' cannot be "
                "cut or renamed. Pass the whole trace, and select from the result."
            )
    groups["constant_data"] = groups["constant_data"].assign_coords(
        {SPEC_DIMENSION: [json.dumps(description | changes)]}
    )


def _complete(groups: Groups, name: str, axes: Mapping[str, Any], kind: str) -> None:
    """Give a parameter a labelled value for each draw, if it was fixed, shared or had no dims."""
    posterior, constants = groups["posterior"], groups["constant_data"]
    # A univariate model is declared anew, which a value that pm.do fixed must not hide from.
    is_fixed = name in constants and kind != "univariate"
    if not is_fixed and name not in posterior:
        return
    values = constants[name] if is_fixed else posterior[name]
    own = [str(dim) for dim in values.dims if dim not in ("chain", "draw")]
    if not is_fixed and own == list(axes):
        return
    if len(own) > len(axes):
        values = values.squeeze([dim for dim in own if values.sizes[dim] == 1], drop=True)
        own = [dim for dim in own if dim in values.dims]
    if not set(own) <= axes.keys():
        # The model's graph took these axes by position, from the last.
        own = sorted(own) if all(x.startswith(f"{name}_dim_") for x in own) else own
        for old, dim in zip(own[::-1], list(axes)[::-1], strict=False):
            labels, places, size = axes[dim]
            if old == dim:
                continue
            if values.sizes[old] == 1:
                values = values.squeeze(old, drop=True)
            elif values.sizes[old] == size and places is not None:
                values = values.sortby(old) if old.startswith(f"{name}_dim_") else values
                values = values.isel({old: places}).drop_vars(old, errors="ignore")
                values = values.rename({old: dim}).assign_coords({dim: labels.rename(dim)})
    wanted = {x: posterior.get_index(x) for x in ("chain", "draw")} | {
        x: v[0] for x, v in axes.items()
    }
    if not set(values.dims) <= wanted.keys():
        raise ValueError(
            f"'{name}' has the axes {dict(values.sizes)} in this trace, which are not the model's "
            f"{list(axes)}. Declare it in priors= with those dims=, and pass the trace whole."
        )
    missing = {dim: len(labels) for dim, labels in wanted.items() if dim not in values.dims}
    full = values.expand_dims(missing).transpose(*wanted)
    groups["posterior"] = posterior.assign({name: xr.DataArray(full.values, wanted, list(wanted))})


def require_whole(description: Mapping[str, Any] | None, *allowed: str) -> None:
    """Refuse a trace that was cut along any axis but the ``allowed``."""
    for dim in (description or {}).get("cut", ()):
        if dim not in allowed:
            raise ValueError(
                f"This trace was cut along '{dim}', and this result needs all of that axis. Pass "
                "the whole trace and select from the result, or fit the shorter data."
            )
