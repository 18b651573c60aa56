"""The three commands. Each returns its table, the series' name and its files."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv._compat import get_group, save_trace, set_group
from pymc_sv.analysis.evidence import bayes_factors
from pymc_sv.analysis.forecast import forecast
from pymc_sv.analysis.plots.series import plot_forecast, plot_volatility
from pymc_sv.analysis.risk import expected_shortfall, value_at_risk
from pymc_sv.analysis.summary import summary
from pymc_sv.analysis.traces import load_trace
from pymc_sv.cli.arguments import MODEL_OPTIONS, MODELS, READER_OPTIONS, SAMPLER_OPTIONS
from pymc_sv.cli.output import Output
from pymc_sv.data import datasets
from pymc_sv.data.reader import read_returns
from pymc_sv.models.spec import SERIES_NAME
from pymc_sv.models.univariate import build_model
from pymc_sv.sampling.choose import STEPS
from pymc_sv.sampling.compare import compare_samplers
from pymc_sv.sampling.run import fit

Result = tuple[pd.DataFrame, str, Output]


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _sampling(arguments: Namespace) -> dict[str, Any]:
    return {
        **_given(arguments, SAMPLER_OPTIONS),
        "random_seed": arguments.seed,
        "quiet": arguments.quiet,
    }


def _read(arguments: Namespace) -> tuple[pd.Series, str]:
    """Return the returns, and the stem of the output files' names."""
    source, options = Path(arguments.source), _given(arguments, READER_OPTIONS)
    if source.is_file():
        y = read_returns(source, **options)
        return y, f"{source.stem[:30]}-{y.name}" if arguments.column else source.stem
    if arguments.source not in datasets.NAMES:
        raise FileNotFoundError(
            f"{arguments.source!r} is neither a file nor an example ({', '.join(datasets.NAMES)})."
        )
    if options:
        raise ValueError(
            f"{next(iter(options))}= applies to files, not to the example {arguments.source}. "
            "Drop it."
        )
    return datasets.load(arguments.source), arguments.source


def run_fit(arguments: Namespace) -> Result:
    """Fit one series."""
    y, stem = _read(arguments)
    output = Output(
        arguments.output, stem, [".nc", "-summary.csv", "-volatility.png"], arguments.force
    )
    options = {**_given(arguments, MODEL_OPTIONS), **_sampling(arguments)}
    trace = fit(y, step=arguments.step, keep_path=arguments.keep_path, **options)
    set_group(
        trace, "posterior", get_group(trace, "posterior").assign_attrs({SERIES_NAME: str(y.name)})
    )
    output.write(".nc", partial(save_trace, trace))
    table = summary(trace).rename_axis("parameter")
    output.write_table("-summary.csv", table, str(y.name))
    output.write_plot("-volatility.png", partial(plot_volatility, trace))
    return table, str(y.name), output


def run_forecast(arguments: Namespace) -> Result:
    """Forecast from a saved trace."""
    trace = load_trace(arguments.trace)
    series = get_group(trace, "posterior").attrs.get(SERIES_NAME, arguments.trace.stem)
    output = Output(
        arguments.output, arguments.trace.stem, ["-forecast.csv", "-forecast.png"], arguments.force
    )
    future = forecast(trace, arguments.horizon, random_seed=arguments.seed)
    volatility: Any = np.exp(get_group(future, "predictions")["h"] / 2)
    table = volatility.quantile([0.5, 0.05, 0.95], ("chain", "draw")).T.to_pandas()
    table.columns = ["volatility", "volatility_5%", "volatility_95%"]
    seed = np.random.default_rng(arguments.seed).integers(2**63)
    for measure in (value_at_risk, expected_shortfall):
        table[measure.__name__] = measure(future, arguments.level, random_seed=seed).to_numpy()
    output.write_table("-forecast.csv", table, series)
    output.write_plot("-forecast.png", partial(plot_forecast, future))
    return table, series, output


def run_compare(arguments: Namespace) -> Result:
    """Compare samplers or models."""
    y, stem = _read(arguments)
    ending = "-models.csv" if arguments.models else "-samplers.csv"
    output = Output(arguments.output, stem, [ending], arguments.force)
    model, sampling = (
        _given(arguments, MODEL_OPTIONS),
        {**_sampling(arguments), "keep_path": "summary"},
    )
    if not arguments.models:
        table = compare_samplers(
            build_model(y, **model), arguments.samplers or list(STEPS)[:4], **sampling
        )
    elif len(set(arguments.models)) < 2 or arguments.leverage or arguments.errors:
        raise ValueError(
            "--models takes two or more names, which set the leverage and the errors themselves."
        )
    else:
        fits = {name: fit(y, **model | MODELS[name], **sampling) for name in arguments.models}
        table = bayes_factors(fits, random_seed=arguments.seed)
    output.write_table(ending, table, str(y.name))
    return table, str(y.name), output


COMMANDS = {"fit": run_fit, "forecast": run_forecast, "compare": run_compare}
