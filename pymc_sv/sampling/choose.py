"""Turn the ``step`` argument into step methods for a model."""

import logging
from typing import Any

import pymc as pm
from pymc.model.transform.conditioning import change_value_transforms
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_sv.distributions.dynamics import is_path
from pymc_sv.distributions.log_volatility import LogVolatilityRV, NonCentred
from pymc_sv.options import choice
from pymc_sv.steps.asis import ASIS
from pymc_sv.steps.block import BlockMH
from pymc_sv.steps.joint import JointSampler
from pymc_sv.steps.mixture import MixtureFFBS
from pymc_sv.steps.structure import UnsupportedModelError

_log = logging.getLogger("pymc")

STEPS = {"joint": JointSampler, "mixture": MixtureFFBS, "block": BlockMH, "asis": ASIS}
STEP_NAMES = ("auto", *STEPS, "nuts", "nuts-noncentred")


def choose_steps(model: pm.Model, step: Any) -> tuple[pm.Model, list[Any]]:
    """Return the model to sample, and its steps. PyMC assigns whatever they leave."""
    if isinstance(step, BlockedStep | CompoundStep):
        return model, [step]
    if isinstance(step, list | tuple):
        return model, list(step)
    paths = [variable for variable in model.free_RVs if is_path(variable)]
    if not callable(step):
        step = choice("step", "auto" if step is None else step, STEP_NAMES)
    if step == "nuts":
        return model, []
    if step == "auto":
        return model, [found for path in paths for found in _best_step(model, path)]
    if step == "nuts-noncentred":
        ours = [path for path in paths if isinstance(path.owner.op, LogVolatilityRV)]
        if not ours:
            raise ValueError(
                "step='nuts-noncentred' needs a sv.LogVolatility in the model. Use step='nuts'."
            )
        return change_value_transforms(model, dict.fromkeys(ours, NonCentred())), []
    if not paths:
        raise ValueError(
            "The model has no sv.LogVolatility, pm.GaussianRandomWalk or pm.AR for this step to "
            "sample. Use step='nuts'."
        )
    with model:
        return model, [(step if callable(step) else STEPS[step])(path) for path in paths]


def _best_step(model: pm.Model, path: Any) -> list[Any]:
    try:
        return [JointSampler(path, model=model)]
    except UnsupportedModelError as reason:
        _log.warning(f"'{path}' is left to NUTS, which is slower. {reason}")
        return []
