"""Out-of-sample one-step forecasts, with periodic refits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.analysis.calibration import fewest_pits, walk_forward
from pymc_sv.analysis.dates import periods_per_year
from pymc_sv.analysis.filtering import predict_out_of_sample
from pymc_sv.analysis.states.portfolio import holdings
from pymc_sv.batch.coverage import coverage_tests, mean_test, quantile_loss, shortfall_test
from pymc_sv.batch.executors import run_tasks
from pymc_sv.batch.factor_fits import FactorRecipe, as_sparse_panel, predict_portfolio
from pymc_sv.batch.worker import Recipe, fit_series, root_seed, seed_for, take_frames
from pymc_sv.models.design import as_regressors
from pymc_sv.notices import warn
from pymc_sv.options import choice, tail_probability, whole_number
from pymc_sv.series import MIN_LENGTH, as_pandas, as_returns, instants_of

# Takes the rows to fit, those to forecast and a seed. Its task gives what ``fit_series`` does of
# ``predict_out_of_sample``.
TaskMaker = Callable[[slice, slice, int], Callable[[], Any]]


@dataclass(frozen=True)
class Backtest:
    """The result of :func:`backtest`.

    Attributes
    ----------
    table : pandas.DataFrame
        By day: ``y``, ``predicted_volatility``, ``log_density``, ``pit``, ``fitted_through``
        (the last day of the fit in use), and for each level ``var_<level>``, a positive loss.
        For several series these are the portfolio's, and there are also ``normal_log_score`` and
        the ``minimum_variance`` portfolio's return. ``recalibrate=`` adds ``recalibrated_pit``.
    coverage : pandas.DataFrame
        By level: the expected and actual exceedances, and the p-values of Kupiec's test,
        and of Christoffersen's tests of independence and of conditional coverage; the mean
        ``quantile_loss``; and ``shortfall_p``, of Du and Escanciano's test of expected shortfall.
    log_score : float
        The mean one-step log density.
    errors : dict
        By its last day, why each fit that failed did so. Its days are NaN in ``table``.
    normal_log_score : float or None
        For several series, the mean normal log density under the forecast covariance, per series
        and day.
    minimum_variance_sd : float or None
        For several series, the annualised sd of the fully invested portfolio of least forecast
        variance, which is formed anew each day.
    """

    table: pd.DataFrame
    coverage: pd.DataFrame
    log_score: float
    errors: dict[Any, str] = field(default_factory=dict)
    normal_log_score: float | None = None
    minimum_variance_sd: float | None = None

    def compare(self, other: "Backtest") -> pd.DataFrame:
        """Test whether two backtests forecast equally well (Diebold and Mariano, 1995).

        Parameters
        ----------
        other : Backtest
            Of the same returns. The days that both forecast are used.

        Returns
        -------
        pandas.DataFrame
            For the log score and each common level's quantile loss: this one's mean ``gain``
            over the other, its standard error ``se``, and the two-sided ``p``.
            For several series, also for the normal log score and for the squared return of the
            minimum-variance portfolio.
        """
        ours, theirs = self.table.dropna().align(other.table.dropna(), join="inner")
        if len(ours) < 10 or not np.allclose(ours["y"], theirs["y"]):
            raise ValueError(
                "The backtests are not of the same returns on ten or more common days."
            )
        gains = {"log_score": ours["log_density"] - theirs["log_density"]}
        for level in self.coverage.index.intersection(other.coverage.index):
            losses = (quantile_loss(x["y"], -x[f"var_{level:g}"], level) for x in (theirs, ours))
            gains[f"quantile_loss_{level:g}"] = np.subtract(*losses)
        if "normal_log_score" in ours:
            gains["normal_log_score"] = ours["normal_log_score"] - theirs["normal_log_score"]
            least = (x["minimum_variance"] ** 2 for x in (theirs, ours))
            gains["minimum_variance"] = np.subtract(*least)
        return pd.DataFrame({name: mean_test(np.asarray(x)) for name, x in gains.items()}).T


def backtest(
    y: Any,
    *,
    window: int = 1000,
    scheme: str = "expanding",
    refit_every: int = 250,
    levels: Sequence[float] = (0.01, 0.05),
    executor: Any = None,
    regressors: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    factors: int | None = None,
    weights: Any = None,
    recalibrate: int | None = None,
    **kwargs: Any,
) -> Backtest:
    """Forecast each return from earlier ones only, and score the forecasts.

    Between refits the volatility is filtered at the last fit's posterior medians.

    Parameters
    ----------
    y : array_like or DataFrame
        One series; or with ``factors``, a column per series, in which NaN is a gap.
    window : int, default 1000
        The returns in the first fit. Forecasts start after them.
    scheme : {"expanding", "rolling"}, default "expanding"
        Refit on all earlier returns, or on the last ``window``.
    refit_every : int, default 250
    levels : sequence of float, default (0.01, 0.05)
        The tail probabilities of the value at risk.
    executor, regressors, random_seed, progressbar
        As in :func:`fit_many`.
    factors : int, optional
        Backtest a factor model with so many factors, through its approximate filter.
    weights : Series, dict or array_like, optional
        The portfolio whose risk is tested; by default equal. On each day it holds the series that
        had a return in the five rows before.
    recalibrate : int, optional
        Correct each day's levels by how the last so many forecasts fell, such as 500. The first
        250 days stay as they are.
    **kwargs
        The options of :func:`fit`. With ``factors``, those of :func:`build_factor_model` and
        :func:`sample`, and the filter's ``drift``. The defaults are then ``errors="t"``,
        ``common_volatility=True``, and one chain of 300 draws after 300 of warm-up.

    Returns
    -------
    Backtest
        With ``table``, ``coverage`` and ``log_score``.
    """
    rolling = choice("scheme", scheme, ("expanding", "rolling")) == "rolling"
    tails = np.unique([tail_probability(level) for level in np.atleast_1d(levels)])
    if recalibrate is not None:
        fewest_pits(recalibrate, tails[0])
    frames, root = take_frames(regressors, kwargs), root_seed(random_seed)
    index, task = (
        _of_series(y, weights, frames, tails, kwargs)
        if factors is None
        else _of_portfolio(y, factors, weights, tails, kwargs | frames)
    )
    if whole_number("window", window, MIN_LENGTH) >= len(index):
        raise ValueError(
            f"window is {window}, which leaves none of the {len(index)} returns to forecast. Make "
            "it smaller."
        )
    tasks = {
        origin: task(
            slice(origin - window if rolling else 0, origin),
            slice(origin, origin + refit_every),
            seed_for(root, origin),
        )
        for origin in range(window, len(index), whole_number("refit_every", refit_every))
    }
    results, errors = _run(tasks, index, executor, progressbar)
    parts = [
        x.assign(fitted_through=index[origin - 1]).set_axis(origin + np.arange(len(x)))
        for origin, (x, _) in results.items()
    ]
    forecasts = pd.concat(parts).reindex(range(window, len(index)))
    if recalibrate is not None:
        used, pits = walk_forward(forecasts["pit"].to_numpy(), tails, recalibrate)
        forecasts["recalibrated_pit"] = pits
        for part, (_, quantiles) in zip(parts, results.values(), strict=True):
            forecasts.loc[part.index, list(tails)] = quantiles(used[part.index - window])
    return _score(forecasts.set_axis(index[window:]), tails, errors)


def _of_portfolio(
    y: Any, factors: int, weights: Any, levels: np.ndarray, kwargs: dict[str, Any]
) -> tuple[pd.Index, TaskMaker]:
    frame, instants, recipe = as_sparse_panel(y), instants_of(y), FactorRecipe.of(factors, kwargs)
    held = None if weights is None else pd.Series(holdings(weights, list(frame)), frame.columns)
    dated = frame if instants is None else frame.set_axis(instants)

    def task(past: slice, future: slice, seed: int) -> Callable[[], Any]:
        rows = dated.iloc[past], dated.iloc[future]
        return partial(predict_portfolio, recipe, *rows, held, levels, seed)

    return frame.index, task


def _of_series(
    y: Any, weights: Any, frames: dict[str, Any], levels: np.ndarray, kwargs: dict[str, Any]
) -> tuple[pd.Index, TaskMaker]:
    table = as_pandas(y)
    is_wide = isinstance(table, pd.DataFrame) and table.select_dtypes("number").shape[1] > 1
    if is_wide or weights is not None:
        raise ValueError(
            "A backtest of several series needs factors=, such as 4. For one series, pass its "
            "column alone, and no weights=."
        )
    instants, y, recipe = instants_of(y), as_returns(y), Recipe.of(kwargs)
    if callable(kwargs.get("mean")):
        raise ValueError(
            "A mean that is a function cannot be carried forward. Use mean='constant', ar or "
            "regressors."
        )
    recipe.check_model(frames)
    usual = {"order": 1, "components": 1, "state_dependent": False}
    for name in (name for name, value in usual.items() if kwargs.get(name, value) != value):
        raise ValueError(f"A backtest needs the quantiles of a first-order path. Drop {name}=.")
    if kwargs.get("zeros") == "no_trade":
        raise ValueError("A backtest does not take zeros='no_trade'. Use zeros='missing'.")
    frames = {
        name: as_regressors(x, y.index, instants, name).reset_index(drop=True)
        for name, x in frames.items()
    }
    dated = y if instants is None else y.set_axis(instants)

    def rows(span: slice) -> dict[str, pd.DataFrame]:
        return {name: frame.iloc[span] for name, frame in frames.items()}

    def task(past: slice, future: slice, seed: int) -> Callable[[], Any]:
        predict = partial(
            predict_out_of_sample, y=dated.iloc[future], frames=rows(future), levels=levels
        )
        return partial(fit_series, recipe, dated.iloc[past], rows(past), seed, predict)

    return y.index, task


def _run(
    tasks: dict[int, Any], index: pd.Index, executor: Any, progressbar: bool
) -> tuple[dict[int, Any], dict[Any, str]]:
    """Return each window's result by its first row, and each failure by its fit's last day."""
    results, notes, errors = {}, {}, {}
    with run_tasks(tasks, executor, progressbar) as outcomes:
        for origin, result, failure in outcomes:
            if failure:
                errors[origin] = f"{type(failure).__name__}: {failure}"
                continue
            results[origin], found = result
            notes.update({origin: found[0]} if found else {})
    if errors:
        fault = f"The fit through {index[min(errors) - 1]} failed: {errors[min(errors)]}"
        if not results:
            raise ValueError(fault)
        warn(
            f"{len(errors)} of {len(tasks)} windows have no forecasts, and are not scored. {fault}"
        )
    if notes:
        first = min(notes)
        warn(
            f"{len(notes)} of {len(tasks)} fits had warnings. The one through "
            f"{index[first - 1]}: {notes[first]}"
        )
    return results, {index[origin - 1]: errors[origin] for origin in sorted(errors)}


def _score(forecasts: pd.DataFrame, levels: np.ndarray, errors: dict[Any, str]) -> Backtest:
    first = ["y", "predicted_volatility", "log_density", "pit", "fitted_through"]
    table = forecasts[first].assign(**{f"var_{level:g}": -forecasts[level] for level in levels})
    table = table.assign(**forecasts.drop(columns=[*first, *levels]))
    seen = forecasts[forecasts["y"].notna()]
    pits = seen.get("recalibrated_pit", seen["pit"]).to_numpy()
    coverage = pd.DataFrame(
        [
            coverage_tests(seen["y"] < seen[level], level)
            | {"quantile_loss": quantile_loss(seen["y"], seen[level], level).mean()}
            | {"shortfall_p": shortfall_test(pits, level)}
            for level in levels
        ],
        pd.Index(levels, name="level"),
    )
    result = Backtest(table, coverage, float(table["log_density"].mean()), errors)
    if "normal_log_score" not in table:
        return result
    sd = table["minimum_variance"].std() * np.sqrt(periods_per_year(table.index))
    score = table["normal_log_score"].mean()
    return replace(result, normal_log_score=float(score), minimum_variance_sd=float(sd))
