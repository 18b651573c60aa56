"""Fit one series in a worker, which keeps its compiled model and only swaps the data."""

import hashlib
import json
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv._compat import Trace
from pymc_sv.models.priors import describe_prior
from pymc_sv.models.spec import Spec, read_description
from pymc_sv.models.univariate import build_model
from pymc_sv.options import STEP_NAMES, choice, whole_number
from pymc_sv.sampling.memory import check_draws
from pymc_sv.sampling.run import split_options, whole
from pymc_sv.sampling.sampler import Sampler
from pymc_sv.series import as_frame


class _Workspace:
    """One process's sampler. Threads take turns, since PyTensor's compiler is not thread-safe."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start afresh, as a forked child must: another thread may have held the lock."""
        self.lock = threading.Lock()
        self.key: Any = None
        self.sampler: Any = None


_workspace = _Workspace()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workspace.reset)


@dataclass(frozen=True)
class Recipe:
    """The options of a batch of fits, all but the regressors, which go with each series."""

    model: dict[str, Any]
    sampling: dict[str, Any]

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Recipe":
        """Check the options of :func:`fit` before any work starts."""
        model, sampling = split_options(options)
        if sampling.get("cores", 1) != 1:
            raise ValueError(
                "Each fit runs on one core. To set the number of workers, pass an executor."
            )
        if isinstance(step := sampling.get("step", "auto"), str):
            choice("step", step, STEP_NAMES)
        for name in sampling.keys() & {"draws", "tune", "chains"}:
            whole_number(name, sampling[name], least=name != "tune")
        check_draws(sampling.get("draws", 1000), sampling.get("chains", 4))
        return cls(
            model,
            {"keep_path": "summary", **sampling, "cores": 1, "progressbar": False, "quiet": True},
        )

    def check_model(self, frames: dict[str, Any]) -> None:
        """Build the model on made-up data, so that a bad option fails once, not per series."""
        rng, dates = np.random.default_rng(0), pd.date_range("2001-01-01", periods=400, freq="5h")
        columns = {name: as_frame(frame).columns for name, frame in frames.items()}
        made_up = {
            name: pd.DataFrame(rng.normal(size=(400, len(x))), columns=x)
            for name, x in columns.items()
        }
        if "realised" in made_up:
            made_up["realised"] = rng.lognormal(-0.1, 0.4, 400)
        if not callable(self.model.get("mean")) and not isinstance(self.model.get("season"), int):
            build_model(pd.Series(rng.normal(size=400), dates), **made_up, **self.model)

    @cached_property
    def description(self) -> str | None:
        """The options as stable text; None if they hold a function, which may change unseen."""
        priors = {
            name: describe_prior(prior) for name, prior in (self.model.get("priors") or {}).items()
        }
        if any("custom" in prior for prior in priors.values()):
            return None
        try:
            return json.dumps(
                [self.model | {"priors": priors}, self.sampling], sort_keys=True, default=_as_list
            )
        except TypeError:
            return None


def take_frames(regressors: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Remove from the options those that have a row per return, and return the ones given."""
    frames = {
        "regressors": regressors,
        "volatility_regressors": options.pop("volatility_regressors", None),
        "realised": options.pop("realised", None),
    }
    return {name: frame for name, frame in frames.items() if frame is not None}


def _as_list(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError


def seed_for(root: int, label: Any) -> int:
    """Derive a seed from a label alone, so that neither order nor executor matters."""
    return int.from_bytes(hashlib.sha256(f"{root}/{label}".encode()).digest()[:8])


def root_seed(random_seed: Any) -> int:
    """Return the integer that all of a batch's seeds derive from."""
    return int(np.random.default_rng(random_seed).integers(2**63))


@contextmanager
def alone() -> Iterator[list[str]]:
    """Keep other threads from fitting. On leaving, the list has the warnings that were issued."""
    notes: list[str] = []
    with _workspace.lock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    notes += dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning)


def fit_series(
    recipe: Recipe,
    y: pd.Series,
    frames: dict[str, Any],
    seed: int,
    then: Callable[[Trace], Any] = lambda trace: trace,
) -> tuple[Any, list[str]]:
    """Fit ``y``; return ``then`` of its trace, and the warnings."""
    with alone() as notes:
        fresh = build_model(y, **frames, **recipe.model)
        options = dict(recipe.sampling)
        step = options.pop("step", "auto")
        # A function may read the data when it declares its part, so its model is not reused.
        spec = Spec.of(read_description(fresh))
        key = (recipe.description, spec, step) if recipe.description else None
        if key is None or key != _workspace.key:
            _workspace.key, _workspace.sampler = None, Sampler(fresh, step)
        else:
            _workspace.sampler.take_data(fresh)
        _workspace.key = key
        result = then(whole(_workspace.sampler.run(random_seed=seed, **options), **options))
    return result, notes
