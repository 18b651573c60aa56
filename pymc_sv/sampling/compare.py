"""Run several samplers on one model, and tabulate their agreement and speed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sv._compat import Trace, effective_size, get_group, r_hat
from pymc_sv.interrupts import never_lost
from pymc_sv.sampling.mixing import inefficiency, parameter_names, scalar_draws
from pymc_sv.sampling.run import sample, whole
from pymc_sv.sampling.weights import normalised_weights, weight_efficiency, weighted_moments


def compare_samplers(
    model: pm.Model,
    samplers: Sequence[Any] | Mapping[str, Any] = ("joint", "mixture", "asis", "block"),
    *,
    var_names: Sequence[str] | None = None,
    return_traces: bool = False,
    **kwargs: Any,
) -> Any:
    """Sample one model with several samplers and compare them.

    Parameters
    ----------
    model : pm.Model
    samplers : sequence or dict
        Anything that :func:`sample` takes as ``step``; a dict gives them labels.
        The first is the yardstick for ``distance``.
    var_names : sequence of str, optional
        By default every parameter. The paths are not compared.
    return_traces : bool, default False
        Also return the traces, by label.
    **kwargs
        Passed to :func:`sample`. The defaults here are two chains on one core.

    Returns
    -------
    pandas.DataFrame
        A row per sampler and parameter: ``mean``, ``sd``, ``inefficiency`` (per stored
        draw), ``sweeps`` (per draw), ``ess_bulk``, ``ess_per_second`` (warm-up counted,
        compilation not), ``r_hat``, ``seconds``, and ``distance``: the difference from
        the first sampler's mean, in Monte Carlo standard errors of that difference.
    """
    labelled = dict(samplers) if isinstance(samplers, Mapping) else _label(samplers)
    if not labelled:
        raise ValueError("samplers is empty. Name at least one, such as ['joint', 'nuts'].")
    options = {"chains": 2, "cores": 1, "compute_convergence_checks": False, **kwargs}
    with never_lost():
        traces = {key: whole(sample(model, x, **options), **options) for key, x in labelled.items()}
    tables = {label: sampler_table(trace, var_names) for label, trace in traces.items()}
    first = next(iter(tables.values())).copy()
    for table in tables.values():
        table["distance"] = (table["mean"] - first["mean"]) / np.hypot(
            table.pop("mcse"), first["mcse"]
        )
    result = pd.concat(tables, names=["sampler", "parameter"])
    return (result, traces) if return_traces else result


def sampler_table(trace: Trace, var_names: Sequence[str] | None = None) -> pd.DataFrame:
    """Return one sampler's rows."""
    posterior, stats = get_group(trace, "posterior"), get_group(trace, "sample_stats")
    names = var_names or parameter_names(posterior) or list(map(str, posterior.data_vars))
    seconds, weights = posterior.attrs["sampling_time"], normalised_weights(trace)
    rows = {}
    for label, draws in scalar_draws(posterior, names):
        mean, sd = weighted_moments(draws, weights)
        size = effective_size(draws) * weight_efficiency(weights)
        rows[label] = {
            "mean": mean,
            "sd": sd,
            "mcse": sd / np.sqrt(effective_size(draws, "mean") * weight_efficiency(weights)),
            "inefficiency": inefficiency(draws),
            "sweeps": int(stats["sweeps"].max()) if "sweeps" in stats else 1,
            "ess_bulk": size,
            "ess_per_second": size / seconds,
            "r_hat": r_hat(draws),
            "seconds": seconds,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _label(samplers: Sequence[Any]) -> dict[str, Any]:
    labelled: dict[str, Any] = {}
    for step in [samplers] if isinstance(samplers, str) else samplers:
        label = step if isinstance(step, str) else getattr(step, "name", "custom")
        labelled[f"{label} ({len(labelled) + 1})" if label in labelled else label] = step
    return labelled
