"""The description of a ready-made model that travels in its traces.

It is stored as model data, so it reaches ``constant_data`` whichever function
samples the model: the variable ``pymc_sv_format`` holds the format version, and
its one coordinate label holds this description as JSON.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_sv.distributions.arguments import require_double_precision
from pymc_sv.series import clock_of

FORMAT_VERSION = 1
FORMAT_NAME, SPEC_DIMENSION = "pymc_sv_format", "pymc_sv_model"
# The posterior attribute in which batch fits and the command line name the series.
SERIES_NAME = "pymc_sv_series"
# How far a model has been taken from its description: by terms on parameters, by further
# data on a time-long variable, by a Potential on one, or by a change of its own variables.
EXTENSIONS = ("parameters", "measurement", "potential", "changed")


@dataclass(frozen=True)
class Spec:
    """The options of :func:`build_model`.

    ``priors`` holds those that the user gave, as :func:`describe_prior` writes them.
    ``mean`` is "zero", "constant", or "custom" for a function. ``seasons`` labels the levels
    of ``season``. ``zone`` is the time zone of the data, and ``clock`` that of their labels.
    """

    leverage: bool = False
    errors: str = "normal"
    mean: str = "zero"
    ar: int = 0
    regressors: list[str] = field(default_factory=list)
    in_mean: bool = False
    order: int = 1
    components: int = 1
    state_dependent: bool = False
    zeros: str = "censor"
    zero_threshold: float | None = None
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    volatility_regressors: list[str] = field(default_factory=list)
    season: str | int | None = None
    seasons: list[str] = field(default_factory=list)
    realised: bool = False
    zone: str | None = None
    clock: str | None = None

    @classmethod
    def of(cls, description: Mapping[str, Any] | None) -> "Spec | None":
        """Return the options in the description of a univariate model; None for any other."""
        if description is None or description["kind"] != "univariate":
            return None
        return cls(**{f.name: description[f.name] for f in fields(cls) if f.name in description})

    @property
    def coefficients(self) -> list[str]:
        """The labels of ``beta``."""
        lags = [f"ar{lag}" for lag in range(1, self.ar + 1)]
        return ["const"] * (self.mean == "constant") + lags + self.regressors


def zones(instants: pd.DatetimeIndex | None) -> dict[str, Any]:
    """Return the entries of a description for data at these instants."""
    return {} if instants is None else {"zone": str(instants.tz), "clock": str(clock_of(instants))}


def instants_at(description: Mapping[str, Any] | None, labels: pd.Index) -> pd.Index | None:
    """Return time labels as instants in the data's own zone; None if the data had none."""
    if not (description and description.get("zone") and isinstance(labels, pd.DatetimeIndex)):
        return None
    local = labels.tz_localize(
        description["clock"], ambiguous=[True] * len(labels), nonexistent="shift_forward"
    )
    return local.tz_convert(description["zone"])


class ReadyMadeModel(pm.Model):
    """A model whose description notes what is added to it, so that its traces say so."""

    def add_named_variable(self, *args: Any, **kwargs: Any) -> None:
        """Add a variable, as PyMC does."""
        super().add_named_variable(*args, **kwargs)
        note_extension(self)

    def set_data(self, *args: Any, **kwargs: Any) -> None:
        """Change data, as PyMC does."""
        super().set_data(*args, **kwargs)
        note_extension(self)

    def set_dim(self, *args: Any, **kwargs: Any) -> None:
        """Change a dimension, as PyMC does."""
        super().set_dim(*args, **kwargs)
        note_extension(self)


def _terms(model: pm.Model) -> dict[str, Any]:
    kinds = {"free": model.free_RVs, "observed": model.observed_RVs, "potential": model.potentials}
    return {f"{kind} {x.name}": x for kind, variables in kinds.items() for x in variables}


def _describe(model: pm.Model, description: dict[str, Any]) -> None:
    model.coords[SPEC_DIMENSION] = (json.dumps(description, sort_keys=True),)


def _axes(model: pm.Model, dims: Iterable[str]) -> dict[str, Any]:
    """Describe each axis by its labels; or by its length, if sorting restores their order."""
    found: dict[str, Any] = {}
    for dim in dims:
        labels = pd.Index(model.coords[dim] or ())
        is_sorted = labels.dtype.kind in "iufM" and labels.is_monotonic_increasing
        if len(labels):
            found[dim] = len(labels) if is_sorted else list(map(str, labels))
    return found


def note_change(model: pm.Model) -> None:
    """Record that a ready-made model's variables are not those that its description implies."""
    if description := read_description(model):
        _describe(model, description | {"extended": "changed"})


def note_extension(model: pm.Model) -> None:
    """Record in a ready-made model's description its axes, and how its density now differs."""
    description, terms = read_description(model), _terms(model)
    if description is None or "terms" not in description:
        return
    description["axes"] = _axes(model, description.get("axes", ()))
    _describe(model, description)
    if set(terms) == set(description["terms"]) or description.get("extended") == "changed":
        return
    series = {
        x
        for name, x in terms.items()
        if name in description["terms"] and "time" in model.named_vars_to_dims.get(x.name, ())
    }
    level = 0
    for name, variable in terms.items():
        if name not in description["terms"] and not series.isdisjoint(ancestors([variable])):
            level = max(level, 2 if name.startswith("potential") else 1)
    is_changed = not set(description["terms"]) <= set(terms)
    _describe(model, description | {"extended": EXTENSIONS[3 if is_changed else level]})


@contextmanager
def described_model(kind: str, coords: dict[str, Any], **description: Any) -> Iterator[pm.Model]:
    """Declare a ready-made model, which holds its description and joins no enclosing one."""
    require_double_precision()
    description = {"kind": kind, **description}
    with ReadyMadeModel(
        coords={**coords, SPEC_DIMENSION: [json.dumps(description)]}, model=None
    ) as model:
        pm.Data(FORMAT_NAME, [FORMAT_VERSION], dims=SPEC_DIMENSION)
        yield model
    axes = _axes(model, [dim for dim in model.coords if dim != SPEC_DIMENSION])
    _describe(model, (read_description(model) or {}) | {"terms": list(_terms(model)), "axes": axes})


def check_format(version: int) -> None:
    """Refuse a trace from a later release."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This trace has format {version}, and this pymc_sv reads up to {FORMAT_VERSION}. "
            "Upgrade pymc_sv."
        )


def read_description(source: xr.Dataset | pm.Model) -> dict[str, Any] | None:
    """Return the description in a trace's constant data or in a model; None if there is none."""
    if isinstance(source, pm.Model):
        labels = source.coords.get(SPEC_DIMENSION)
        return json.loads(labels[0]) if labels else None
    if FORMAT_NAME not in source:
        return None
    check_format(int(source[FORMAT_NAME].values[0]))
    return json.loads(str(source[SPEC_DIMENSION].values[0]))
