"""The axes of the ready-made models' variables, as a description implies them."""

from collections.abc import Mapping
from typing import Any

from pymc_sv.models.spec import Spec

_DYNAMICS = ("mu", "phi", "sigma")


def drifting_names(description: Mapping[str, Any]) -> list[str]:
    """List those of a VAR's ``coefficients`` and ``q`` that vary in time."""
    if not description.get("drift"):
        return []
    return ["coefficients"] if description["volatility"] == "common" else ["coefficients", "q"]


def implied_axes(description: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the labels that follow from a model's options, in the model's order."""
    axes: dict[str, Any] = {"series": description.get("series")}
    if spec := Spec.of(description):
        axes |= {
            "coefficient": spec.coefficients,
            "volatility_coefficient": spec.volatility_regressors,
            "season": spec.seasons,
            "lag": range(1, spec.order + 1),
            "component": range(1, spec.components + 1),
        }
    elif description["kind"] == "var":
        names, lags = description["series"], range(1, description["lags"] + 1)
        axes["regressor"] = [*(f"{x} lag {lag}" for lag in lags for x in names), "const"]
        axes["regressor"] += description.get("regressors", [])
        axes["pair"] = [f"{x} on {other}" for i, x in enumerate(names) for other in names[:i]]
    elif description["kind"] == "cholesky":
        names = description["series"]
        axes |= {f"before_{x}": names[:i] for i, x in enumerate(names)}
    elif description["kind"] == "autoregression":
        axes["coefficient"] = ["const"] * description["constant"] + description["regressors"]
        axes["lag"] = range(1, description["order"] + 1)
    elif description["kind"] == "switching":
        axes["regime"] = [0, 1]
    return {dim: list(labels) for dim, labels in axes.items() if labels}


def parameter_dims(description: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """Return the dims of the parameters, whatever a function in ``priors=`` declared them with."""
    kind, found = description["kind"], dict[str, tuple[str, ...]]()
    if spec := Spec.of(description):
        found = {
            "beta": ("coefficient",),
            "gamma": ("volatility_coefficient",),
            "seasonal": ("season",),
        }
        if spec.components > 1:
            found |= dict.fromkeys(("phi", "sigma", "sigma2", "rho"), ("component",))
        return found | ({"phi": ("lag",)} if spec.order > 1 else {})
    if kind in ("factor", "var"):
        found = dict.fromkeys((*_DYNAMICS, "beta", "rho", "nu"), ("series",))
        found |= {f"factor_{x}": ("factor",) for x in ("phi", "sigma", "rho", "nu")}
        found |= {"loadings": ("series", "factor"), "coefficients": ("regressor", "series")}
        found |= {"next_regressors": ("regressor",), "drift": (), "q_drift": ()}
        found |= dict.fromkeys(("q", "correlation"), ("pair",))
        return {x: dims for x, dims in found.items() if x not in drifting_names(description)}
    if kind == "cholesky":
        for name in description["series"]:
            found |= {f"{x}_{name}": () for x in _DYNAMICS}
            found |= {f"q_{x}_{name}": (f"before_{name}",) for x in _DYNAMICS}
        return found | {"beta": ("series",)}
    if kind == "autoregression":
        found = dict.fromkeys((*_DYNAMICS, "rho", "sd", "chance", "size_sd"), ())
        return found | {"beta": ("coefficient",), "ar": ("lag",)}
    return dict.fromkeys(("premium", "omega", "persistence", "reaction", "switch"), ("regime",))
