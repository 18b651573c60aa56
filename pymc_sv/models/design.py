"""The design matrix of a mean equation."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.labels import TIME, aligned
from pymc_sv.models.spec import Spec
from pymc_sv.series import as_series, as_table


def as_regressors(
    regressors: Any, index: pd.Index, instants: pd.Index | None = None, what: str = "regressors"
) -> pd.DataFrame:
    """Convert regressors to a frame of floats with a row for each label of ``index``.

    Rows are matched as :func:`aligned` does it. ``instants`` are the labels with their time zone.
    Only what is called "realised" may have gaps.
    """
    if regressors is None:
        return pd.DataFrame(index=index)
    table = as_table(regressors)
    # Row numbers are aligned in place of the values, so that each column keeps its type.
    numbers = pd.Series(np.arange(len(table)), table.index.rename(TIME))
    rows = aligned(numbers, {TIME: index if instants is None else instants}, what, fill=-1)
    frame = table.reset_index(drop=True).reindex(rows)
    frame.columns = [name if isinstance(name, str) else f"x{name}" for name in frame.columns]
    if len(frame) != len(index):
        raise ValueError(f"{what} has {len(frame)} rows, but {len(index)} are needed.")
    columns = {
        name: as_series(frame[name].reset_index(drop=True), f"The {what} '{name}'").to_numpy()
        for name in frame
    }
    frame = pd.DataFrame(columns, index=index)
    for name in frame.columns[frame.isna().any()] if what != "realised" else ():
        raise ValueError(
            f"Regressor '{name}' has no value at {frame[name].isna().idxmax()}. "
            "Fill it in, or drop that date from the returns too."
        )
    return frame


def future_regressors(
    names: list[str], regressors: Any, index: pd.Index, instants: pd.Index | None = None
) -> np.ndarray:
    """Return the named regressors' rows for new times."""
    if bool(names) != (regressors is not None):
        raise ValueError(
            f"The model has the regressors {names}. Pass their {len(index)} new rows as "
            "regressors=."
            if names
            else "The model has no regressors of its own. Drop regressors=; see mean= too."
        )
    if isinstance(regressors, pd.Series) and set(names) <= set(regressors.index):
        # One row of a frame, as .loc gives it.
        regressors = regressors.to_frame().T
    frame = as_regressors(regressors, index, instants)
    if missing := [name for name in names if name not in frame]:
        raise ValueError(f"regressors lacks the column(s) {missing}.")
    return frame[names].to_numpy()


def lagged(y: np.ndarray, lags: int) -> np.ndarray:
    """Return a column per lag. A lag before the start, or in a gap, counts as zero."""
    padded = np.concatenate([np.zeros(lags), np.nan_to_num(y)])
    return (
        np.array([padded[lags - lag : -lag] for lag in range(1, lags + 1)]).reshape(lags, len(y)).T
    )


def design_matrix(spec: Spec, y: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Return the columns that :attr:`Spec.coefficients` names."""
    constant = np.ones((len(y), int(spec.mean == "constant")))
    return np.hstack([constant, lagged(y, spec.ar), regressors])
