"""The risk after a filter's last row, for a ``Filtered`` and a ``FilteredFactors`` alike."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.analysis.calibration import fewest_pits, model_levels
from pymc_sv.analysis.dates import forecast_index
from pymc_sv.options import whole_number

# Simulated returns held at once, which bounds the memory at long horizons.
MOST_VALUES = 20_000_000
_TAIL_NODES = 32


def state_inputs(
    state: Any,
    horizon: int,
    data: Any = None,
    regressors: Any = None,
    mean: Any = None,
    model: Any = None,
) -> tuple[pd.Index, dict[str, Any]]:
    """Return the labels of a state's future, and its inputs. It has its ``model`` already."""
    inputs, times = {"data": data, "regressors": regressors, "mean": mean}, state._times
    return forecast_index(times, times[:0], horizon, inputs, state._clock), inputs


def risk_of_losses(losses: np.ndarray, level: float) -> pd.DataFrame:
    """Return both measures of simulated losses, which are by path and holding period."""
    bound = np.quantile(losses, 1 - level, axis=0)
    return _by_period(bound, losses.mean(axis=0, where=losses >= bound))


def state_risk(
    state: Any,
    level: float,
    horizon: int | None,
    weights: Any,
    paths: int,
    recalibrate: int | None,
    random_seed: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Return the value at risk and the expected shortfall after a filter's last row."""
    horizon, held = (
        whole_number("horizon", 1 if horizon is None else horizon),
        state._holdings(weights),
    )
    index, inputs = state_inputs(state, horizon, **options)
    paths = min(whole_number("paths", paths), MOST_VALUES // horizon)

    def losses() -> np.ndarray:
        futures = state._futures(index, paths, np.random.default_rng(random_seed), inputs)
        returns = [x["y"].values if held is None else x["y"].values @ held for x in futures]
        return -np.concatenate(returns).cumsum(axis=1)

    if horizon > 1:
        if recalibrate is not None:
            raise ValueError("recalibrate= corrects one-step risk only. Drop it, or horizon=.")
        return risk_of_losses(losses(), level)
    # The shortfall is the mean of the quantiles below the level. Cubed nodes reach into the tail.
    nodes, masses = np.polynomial.legendre.leggauss(_TAIL_NODES)
    nodes = (nodes + 1) / 2
    levels = level * np.append(1.0, nodes**3)
    if recalibrate is not None:
        fewest, pits = fewest_pits(recalibrate, level), state._pits(recalibrate, held)
        if pits.size < fewest:
            raise ValueError(
                f"recalibrate= needs {fewest} earlier forecasts, and the filter has made "
                f"{pits.size}. Drop it, or filter more rows."
            )
        levels = model_levels(pits, levels)
    quantiles = state._next_quantiles(levels, held, index, inputs)
    bounds = np.quantile(losses(), 1 - levels) if quantiles is None else -quantiles
    return _by_period(bounds[:1], np.array([bounds[1:] @ (1.5 * masses * nodes**2)]))


def _by_period(bound: np.ndarray, shortfall: np.ndarray) -> pd.DataFrame:
    periods = pd.RangeIndex(1, len(bound) + 1, name="horizon")
    return pd.DataFrame({"value_at_risk": bound, "expected_shortfall": shortfall}, periods)
