"""The commands. Each returns its table, the series' name and its files."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv._compat import get_group, save_trace, set_group
from pymc_sv.analysis.evidence import bayes_factors
from pymc_sv.analysis.factors import variance_shares
from pymc_sv.analysis.forecast import forecast
from pymc_sv.analysis.plots.backtest import plot_backtest
from pymc_sv.analysis.plots.factors import plot_loadings
from pymc_sv.analysis.plots.series import plot_forecast, plot_volatility
from pymc_sv.analysis.quantiles import forecast_quantiles
from pymc_sv.analysis.risk import expected_shortfall, value_at_risk
from pymc_sv.analysis.summary import summary
from pymc_sv.analysis.traces import description_of, exact_trace, load_trace
from pymc_sv.batch.backtest import backtest
from pymc_sv.batch.executors import OwnProcesses
from pymc_sv.batch.many import fit_many
from pymc_sv.cli.arguments import MODEL_OPTIONS, MODELS, SAMPLER_OPTIONS
from pymc_sv.cli.inputs import given, read_many, read_one, read_realised
from pymc_sv.cli.output import Output
from pymc_sv.cli.weights import read_weights
from pymc_sv.files import safe_name
from pymc_sv.models.factor import build_factor_model
from pymc_sv.models.spec import SERIES_NAME
from pymc_sv.models.univariate import build_model
from pymc_sv.options import whole_number
from pymc_sv.sampling.choose import STEPS
from pymc_sv.sampling.compare import compare_samplers
from pymc_sv.sampling.memory import check_room
from pymc_sv.sampling.run import fit, sample, whole

Result = tuple[pd.DataFrame, str, Output]
# The arrays, each by draw, step and series, that a forecast holds at once.
_FORECAST_ARRAYS = 8


def _sampling(arguments: Namespace) -> dict[str, Any]:
    return {
        **given(arguments, SAMPLER_OPTIONS),
        "random_seed": arguments.seed,
        "quiet": arguments.quiet,
    }


def _model_options(arguments: Namespace) -> dict[str, Any]:
    options, realised = given(arguments, MODEL_OPTIONS), read_realised(arguments)
    return options if realised is None else options | {"realised": realised}


def _batch_options(arguments: Namespace) -> dict[str, Any]:
    options = _model_options(arguments) | given(arguments, ("draws", "tune", "chains"))
    if arguments.cores is not None:
        options["executor"] = OwnProcesses(whole_number("cores", arguments.cores))
    return options | {"random_seed": arguments.seed, "progressbar": not arguments.quiet}


def run_fit(arguments: Namespace) -> Result:
    """Fit one series, or a factor model."""
    has_factors, options = arguments.factors is not None, _model_options(arguments)
    if arguments.common_volatility and not has_factors:
        raise ValueError("--common-volatility applies to a factor model. Pass --factors too.")
    y, stem = read_many(arguments) if has_factors else read_one(arguments)
    name, plot = (stem, "-loadings.png") if has_factors else (str(y.name), "-volatility.png")
    output = Output(arguments.output, stem, [".nc", "-summary.csv", plot], arguments.force)
    if has_factors:
        options = {key: value for key, value in options.items() if value is not False}
        for key in options.keys() - {"mean", "zeros", "leverage", "errors"}:
            raise ValueError(f"{key}= does not apply to a factor model. Drop it.")
        options["common_volatility"] = arguments.common_volatility
        model = build_factor_model(y, arguments.factors, **options)
    else:
        model = build_model(y, **options)
    sampling = _sampling(arguments)
    trace = sample(model, arguments.step, keep_path=arguments.keep_path, **sampling)
    posterior = get_group(trace, "posterior").assign_attrs({SERIES_NAME: name})
    set_group(trace, "posterior", posterior)
    try:
        output.write(".nc", partial(save_trace, whole(trace, **sampling)))
    except KeyboardInterrupt as interrupt:
        path = output.write_beside(".nc", "-partial", partial(save_trace, trace))
        raise KeyboardInterrupt(f"{interrupt} They are in {path}.".strip()) from None
    table = (
        variance_shares(trace).rename(columns=str)
        if has_factors
        else summary(trace).rename_axis("parameter")
    )
    output.write_table("-summary.csv", table.rename_axis("asset") if has_factors else table, name)
    output.write_plot(plot, partial(plot_loadings if has_factors else plot_volatility, trace))
    return table, name, output


def run_batch(arguments: Namespace) -> Result:
    """Fit each asset of a file."""
    frame, stem = read_many(arguments)
    output = Output(arguments.output, stem, ["-batch.csv"], arguments.force, is_restated=True)
    folder = arguments.output / f"{safe_name(stem)}-fits"
    fits = fit_many(frame, output=folder, **_batch_options(arguments))
    if not fits:
        raise ValueError(f"Every fit failed. The first: {next(iter(fits.errors.values()))}")
    tables = {name: summary(trace) for name, trace in fits.items()}
    rows = {name: {**x["mean"], "worst_r_hat": x["r_hat"].max()} for name, x in tables.items()}
    table = pd.DataFrame(rows).T.rename_axis("asset")
    # The folder also keeps the fits of earlier data and options.
    table["trace"] = [fits.paths[name].relative_to(arguments.output).as_posix() for name in fits]
    output.write_table("-batch.csv", table, stem)
    return table, stem, output


def run_backtest(arguments: Namespace) -> Result:
    """Backtest one series."""
    y, stem = read_one(arguments)
    output = Output(arguments.output, stem, ["-backtest.csv", "-backtest.png"], arguments.force)
    options = given(arguments, ("window", "refit_every", "scheme", "levels", "recalibrate"))
    result = backtest(y, **options, **_batch_options(arguments))
    output.write_table("-backtest.csv", result.table, str(y.name))
    output.write_plot("-backtest.png", partial(plot_backtest, result))
    return result.coverage.assign(log_score=result.log_score), str(y.name), output


def _portfolio_risk(trace: Any, arguments: Namespace) -> pd.DataFrame:
    names = description_of(exact_trace(trace))["series"]
    weights = read_weights(arguments.weights or [], names) or np.full(len(names), 1 / len(names))
    options: dict[str, Any] = {
        "weights": weights,
        "random_seed": np.random.default_rng(arguments.seed).integers(2**63),
    }
    measures = (value_at_risk, expected_shortfall)
    return pd.concat(
        [f(trace, arguments.level, arguments.horizon, **options) for f in measures], axis=1
    )


def _series_quantiles(trace: Any, arguments: Namespace) -> pd.DataFrame:
    if arguments.weights:
        raise ValueError("--weights applies to returns, and a VAR's series may be levels. Drop it.")
    if names := description_of(trace).get("regressors"):
        raise ValueError(
            f"This VAR needs the future of its regressors {names}. Forecast it in Python, with "
            "sv.forecast(idata, horizon, regressors=...)."
        )
    table = forecast_quantiles(forecast(trace, arguments.horizon, random_seed=arguments.seed))
    # A written table has a column "series" already, for the name of the fit.
    return table.rename_axis(["variable", "time"])


def run_forecast(arguments: Namespace) -> Result:
    """Forecast from a saved trace."""
    trace = load_trace(arguments.trace)
    series = get_group(trace, "posterior").attrs.get(SERIES_NAME, arguments.trace.stem)
    is_many = "series" in (description := description_of(trace))
    sizes, width = get_group(trace, "posterior").sizes, len(description.get("series", "y"))
    values = _FORECAST_ARRAYS * sizes["chain"] * sizes["draw"] * width * arguments.horizon
    check_room(f"A forecast of {arguments.horizon:,} steps", values, "Shorten --horizon.")
    endings = ["-forecast.csv", "-forecast.png"][: 2 - is_many]
    output = Output(arguments.output, arguments.trace.stem, endings, arguments.force)
    if description.get("kind") == "var":
        output.write_table("-forecast.csv", table := _series_quantiles(trace, arguments), series)
        return table, series, output
    if is_many:
        output.write_table("-forecast.csv", risk := _portfolio_risk(trace, arguments), series)
        return risk, series, output
    if arguments.weights:
        raise ValueError("--weights applies to a factor fit, and this trace has one series.")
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
    y, stem = read_one(arguments)
    ending = "-models.csv" if arguments.models else "-samplers.csv"
    output = Output(arguments.output, stem, [ending], arguments.force)
    model, sampling = (
        _model_options(arguments),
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
        fits = {
            name: whole(fit(y, **model | MODELS[name], **sampling), **sampling)
            for name in arguments.models
        }
        table = bayes_factors(fits, random_seed=arguments.seed)
    output.write_table(ending, table, str(y.name))
    return table, str(y.name), output


COMMANDS = {
    "fit": run_fit,
    "forecast": run_forecast,
    "compare": run_compare,
    "batch": run_batch,
    "backtest": run_backtest,
}
