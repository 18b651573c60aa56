"""The description of a ready-made model that travels in its traces.

It is stored as model data, so it reaches ``constant_data`` whichever function
samples the model: the variable ``pymc_sv_format`` holds the format version, and
its one coordinate label holds this description as JSON.
"""

import json
from dataclasses import dataclass, field
from typing import Any

import pymc as pm
import xarray as xr

from pymc_sv.distributions.arguments import require_double_precision

FORMAT_VERSION = 1
FORMAT_NAME, SPEC_DIMENSION = "pymc_sv_format", "pymc_sv_model"
# The posterior attribute in which batch fits and the command line name the series.
SERIES_NAME = "pymc_sv_series"


@dataclass(frozen=True)
class Spec:
    """The options of :func:`build_model`.

    ``priors`` holds those that the user gave, as :func:`describe_prior` writes them.
    ``mean`` is "zero", "constant", or "custom" for a function.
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

    @property
    def coefficients(self) -> list[str]:
        """The labels of ``beta``."""
        lags = [f"ar{lag}" for lag in range(1, self.ar + 1)]
        return ["const"] * (self.mean == "constant") + lags + self.regressors


def described_model(kind: str, coords: dict[str, Any], **description: Any) -> pm.Model:
    """Start a ready-made model, which holds its description and is no part of an enclosing one."""
    require_double_precision()
    label = json.dumps({"kind": kind, **description}, sort_keys=True)
    with pm.Model(coords={**coords, SPEC_DIMENSION: [label]}, model=None) as model:
        pm.Data(FORMAT_NAME, [FORMAT_VERSION], dims=SPEC_DIMENSION)
    return model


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
