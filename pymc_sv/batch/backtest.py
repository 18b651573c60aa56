"""Out-of-sample one-step forecasts, with periodic refits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.analysis.filtering import predict_out_of_sample
from pymc_sv.analysis.risk import tail_probability
from pymc_sv.batch.coverage import coverage_tests, mean_test, quantile_loss, shortfall_test
from pymc_sv.batch.executors import run_tasks
from pymc_sv.batch.worker import Recipe, fit_series, root_seed, seed_for, take_frames
from pymc_sv.models.design import as_regressors
from pymc_sv.notices import warn
from pymc_sv.options import choice, whole_number
from pymc_sv.series import MIN_LENGTH, as_returns, instants_of


@dataclass(frozen=True)
class Backtest:
    """The result of :func:`backtest`.

    Attributes
    ----------
    table : pandas.DataFrame
        By day: ``y``, ``predicted_volatility``, ``log_density``, ``pit``, ``fitted_through``
        (the last day of the fit in use), and for each level ``var_<level>``, a positive loss.
    coverage : pandas.DataFrame
        By level: the expected and actual exceedances, and the p-values of Kupiec's test,
        and of Christoffersen's tests of independence and of conditional coverage; the mean
        ``quantile_loss``; and ``shortfall_p``, of Du and Escanciano's test of expected shortfall.
    log_score : float
        The mean one-step log density.
    errors : dict
        By its last day, why each fit that failed did so. Its days are NaN in ``table``.
    """

    table: pd.DataFrame
    coverage: pd.DataFrame
    log_score: float
    errors: dict[Any, str] = field(default_factory=dict)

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
    **kwargs: Any,
) -> Backtest:
    """Forecast each return from earlier ones only, and score the forecasts.

    Between refits the volatility is filtered at the last fit's posterior medians.

    Parameters
    ----------
    y : array_like
    window : int, default 1000
        The returns in the first fit. Forecasts start after them.
    scheme : {"expanding", "rolling"}, default "expanding"
        Refit on all earlier returns, or on the last ``window``.
    refit_every : int, default 250
    levels : sequence of float, default (0.01, 0.05)
        The tail probabilities of the value at risk.
    executor, regressors, random_seed, progressbar
        As in :func:`fit_many`.
    **kwargs
        The options of :func:`fit`.

    Returns
    -------
    Backtest
        With ``table``, ``coverage`` and ``log_score``.
    """
    instants, frames = instants_of(y), take_frames(regressors, kwargs)
    y, recipe, root = as_returns(y), Recipe.of(kwargs), root_seed(random_seed)
    rolling = choice("scheme", scheme, ("expanding", "rolling")) == "rolling"
    tails = np.unique([tail_probability(level) for level in np.atleast_1d(levels)])
    if whole_number("window", window, MIN_LENGTH) >= len(y):
        raise ValueError(
            f"window is {window}, which leaves none of the {len(y)} returns to forecast. Make it "
            "smaller."
        )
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

    tasks = {}
    for origin in range(window, len(y), whole_number("refit_every", refit_every)):
        past, future = (
            slice(origin - window if rolling else 0, origin),
            slice(origin, origin + refit_every),
        )
        predict = partial(
            predict_out_of_sample, y=dated.iloc[future], frames=rows(future), levels=tails
        )
        tasks[origin] = partial(
            fit_series, recipe, dated.iloc[past], rows(past), seed_for(root, origin), predict
        )
    parts = {}
    notes: dict[int, str] = {}
    errors = {}
    with run_tasks(tasks, executor, progressbar) as outcomes:
        for origin, result, failure in outcomes:
            if failure:
                errors[origin] = f"{type(failure).__name__}: {failure}"
                continue
            part, found = result
            parts[origin] = part.assign(fitted_through=y.index[origin - 1]).set_axis(
                origin + np.arange(len(part))
            )
            notes |= {origin: found[0]} if found else {}
    if errors:
        fault = f"The fit through {y.index[min(errors) - 1]} failed: {errors[min(errors)]}"
        if not parts:
            raise ValueError(fault)
        warn(
            f"{len(errors)} of {len(tasks)} windows have no forecasts, and are not scored. {fault}"
        )
    if notes:
        first = min(notes)
        warn(
            f"{len(notes)} of {len(tasks)} fits had warnings. The one through "
            f"{y.index[first - 1]}: {notes[first]}"
        )
    forecasts = pd.concat(parts.values()).reindex(range(window, len(y))).set_axis(y.index[window:])
    return _score(
        forecasts, tails, {y.index[origin - 1]: errors[origin] for origin in sorted(errors)}
    )


def _score(forecasts: pd.DataFrame, levels: np.ndarray, errors: dict[Any, str]) -> Backtest:
    table = forecasts[["y", "predicted_volatility", "log_density", "pit", "fitted_through"]]
    table = table.assign(**{f"var_{level:g}": -forecasts[level] for level in levels})
    seen = forecasts[forecasts["y"].notna()]
    coverage = pd.DataFrame(
        [
            coverage_tests(seen["y"] < seen[level], level)
            | {"quantile_loss": quantile_loss(seen["y"], seen[level], level).mean()}
            | {"shortfall_p": shortfall_test(seen["pit"].to_numpy(), level)}
            for level in levels
        ],
        pd.Index(levels, name="level"),
    )
    return Backtest(table, coverage, float(table["log_density"].mean()), errors)
