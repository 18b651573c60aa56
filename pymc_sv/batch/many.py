"""``fit_many``: one fit per column."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sv._compat import Trace, get_group, save_trace, set_group
from pymc_sv.analysis.summary import summary
from pymc_sv.analysis.traces import load_trace
from pymc_sv.batch.executors import run_tasks
from pymc_sv.batch.worker import Recipe, fit_series, root_seed, seed_for, take_frames
from pymc_sv.files import prepare_folder, safe_name, write_atomically
from pymc_sv.models.design import as_regressors
from pymc_sv.models.spec import FORMAT_VERSION, SERIES_NAME
from pymc_sv.notices import warn
from pymc_sv.series import as_frame, as_returns, as_series, as_time_index, instants_of

_WARNINGS = "pymc_sv_warnings"


@dataclass(frozen=True, eq=False)
class Fits(Mapping[Any, Trace]):
    """The result of :func:`fit_many`: a mapping from column to trace, in the frame's order.

    Attributes
    ----------
    errors : dict
        Why each column without a trace failed.
    warnings : dict
        The warnings of each column that had any.
    paths : dict
        Each trace's file, if there is an output folder.
    reused : list
        The columns whose fits were read from that folder.
    """

    _traces: dict[Any, Trace] = field(repr=False)
    errors: dict[Any, str]
    warnings: dict[Any, list[str]]
    paths: dict[Any, Path]
    reused: list[Any]

    def __getitem__(self, column: Any) -> Trace:
        if column in self.errors:
            raise KeyError(f"{column!r} failed: {self.errors[column]}")
        return self._traces[column]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._traces)

    def __len__(self) -> int:
        return len(self._traces)

    def summary(self, **kwargs: Any) -> pd.DataFrame:
        """Return :func:`summary` of every fit, by series and parameter."""
        if not self:
            raise ValueError(f"No column could be fitted: {self.errors}")
        tables = [summary(trace, **kwargs) for trace in self.values()]
        return pd.concat(
            tables, keys=pd.Index(list(self), tupleize_cols=False), names=["series", "parameter"]
        )


def fit_many(
    frame: Any,
    executor: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    regressors: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Fits:
    """Fit the same model to each column of a frame of returns.

    A column that fails is reported, and the others finish.

    Parameters
    ----------
    frame : DataFrame
        pandas or Polars. Each column is fitted from its first value to its last.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default one local process per core.
    output : str or path, optional
        A folder in which each fit is saved as it ends. A later call reuses the fits whose
        data, options and seed are unchanged, unless an option is a function.
    regressors : DataFrame, optional
        Shared by all columns, with a row for each row of ``frame``.
    random_seed : int, optional
        Each column's seed derives from this and from its name.
    progressbar : bool, default True
    **kwargs
        The options of :func:`fit`. Here ``keep_path`` is "summary" by default.

    Returns
    -------
    Fits
        A mapping from column to trace, with ``errors``, ``warnings`` and ``summary()``.
    """
    instants, frames = instants_of(frame), take_frames(regressors, kwargs)
    frame, recipe, root = as_frame(frame), Recipe.of(kwargs), root_seed(random_seed)
    recipe.check_model(frames)
    if output is not None:
        prepare_folder(Path(output))
        if recipe.description is None:
            warn("An option is a function or a custom prior, so no saved fit can be reused.")
    traces, errors, paths, tasks = {}, {}, {}, {}
    for column in frame:
        try:
            y, rows = _column_data(frame, instants, column, frames)
        except ValueError as error:
            errors[column] = str(error)
            continue
        if output is not None:
            key = _fingerprint(recipe, column, y, rows, None if random_seed is None else root)
            paths[column] = Path(output) / f"{safe_name(column)}-{key}.nc"
            if saved := _saved_fit(paths[column]):
                traces[column] = saved
                continue
        tasks[column] = partial(fit_series, recipe, y, rows, seed_for(root, column))
    reused = list(traces)
    with run_tasks(tasks, executor, progressbar) as outcomes:
        for column, result, failure in outcomes:
            if failure:
                errors[column] = f"{type(failure).__name__}: {failure}"
                continue
            traces[column] = trace = _labelled(column, *result)
            if output is not None:
                write_atomically(paths[column], partial(save_trace, trace))
    return _report(list(frame), traces, errors, paths, reused)


def _column_data(
    frame: pd.DataFrame, instants: pd.Index | None, column: Any, frames: dict[str, Any]
) -> tuple[pd.Series, dict[str, pd.DataFrame]]:
    """Return a column from its first value to its last, and the regressors' rows for those."""
    y = as_series(frame[column], f"The returns in {column!r}")
    seen = y.notna().to_numpy()
    span = slice(seen.argmax(), len(seen) - seen[::-1].argmax())
    y, rows = as_returns(y.iloc[span], f"The returns in {column!r}"), {}
    instants = None if instants is None else instants[span]
    for name, given in frames.items():
        is_dated = isinstance(as_frame(given).index, pd.DatetimeIndex)
        given = given if is_dated else as_frame(given).iloc[span]
        if name == "realised":
            if column not in getattr(given, "columns", ()):
                raise ValueError(f"realised must be a frame with a column {column!r}. Add it.")
            given = given[[column]]
        rows[name] = as_regressors(given, y.index, instants, name).reset_index(drop=True)
    return y if instants is None else y.set_axis(instants), rows


def _fingerprint(
    recipe: Recipe, column: Any, y: pd.Series, frames: dict[str, pd.DataFrame], root: int | None
) -> str:
    """Digest all that a fit depends on, so that a changed fit gets a file of its own."""
    digest = hashlib.sha256(
        f"{FORMAT_VERSION}|{column!r}|{root}|{recipe.description or uuid.uuid4()}".encode()
    )
    digest.update(
        "|".join(as_time_index(y.index).astype(str)).encode()
        + y.fillna(float("nan")).to_numpy().tobytes()
    )
    for name, rows in frames.items():
        role = "" if name == "regressors" else name
        digest.update(f"{role}{list(rows)!r}".encode() + rows.to_numpy().tobytes())
    return digest.hexdigest()[:16]


def _saved_fit(path: Path) -> Trace | None:
    try:
        return load_trace(path)
    except (FileNotFoundError, ValueError):
        return None


def _labelled(column: Any, trace: Trace, notes: list[str]) -> Trace:
    labels = {SERIES_NAME: str(column), _WARNINGS: json.dumps(notes)}
    set_group(trace, "posterior", get_group(trace, "posterior").assign_attrs(labels))
    return trace


def _report(columns: list[Any], traces: dict, errors: dict, paths: dict, reused: list[Any]) -> Fits:
    traces, errors = ({c: found[c] for c in columns if c in found} for found in (traces, errors))
    notes = {
        c: json.loads(get_group(trace, "posterior").attrs[_WARNINGS]) for c, trace in traces.items()
    }
    notes = {column: found for column, found in notes.items() if found}
    for found, what, attribute in (
        (errors, "failed", "errors"),
        (notes, "had warnings", "warnings"),
    ):
        if found:
            first = next(iter(found))
            warn(
                f"{len(found)} of {len(columns)} columns {what}: {list(found)[:10]}. See "
                f".{attribute}; for {first!r}: {found[first]}"
            )
    return Fits(traces, errors, notes, {c: paths[c] for c in traces if c in paths}, reused)
