"""Turn the ``step`` argument into step methods for a model."""

import logging
from typing import Any

import pymc as pm
from pymc.model.transform.conditioning import change_value_transforms
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_sv.distributions.dynamics import is_path
from pymc_sv.distributions.log_volatility import LogVolatilityRV, NonCentred
from pymc_sv.distributions.recursion import DynamicCoefficientsRV
from pymc_sv.distributions.switching import RegimesRV
from pymc_sv.options import choice
from pymc_sv.steps.asis import ASIS
from pymc_sv.steps.block import BlockMH
from pymc_sv.steps.coefficients import CoefficientFFBS
from pymc_sv.steps.indicators import IndicatorGibbs, size_behind
from pymc_sv.steps.joint import JointSampler
from pymc_sv.steps.mixture import MixtureFFBS
from pymc_sv.steps.regimes import RegimeSampler
from pymc_sv.steps.single import SingleMove
from pymc_sv.steps.structure import UnsupportedModelError

_log = logging.getLogger("pymc")

STEPS = {
    "joint": JointSampler,
    "mixture": MixtureFFBS,
    "block": BlockMH,
    "asis": ASIS,
    "single": SingleMove,
}
STEP_NAMES = ("auto", *STEPS, "nuts", "nuts-noncentred")


def choose_steps(model: pm.Model, step: Any) -> tuple[pm.Model, list[Any]]:
    """Return the model to sample, and its steps. PyMC assigns whatever they leave."""
    if isinstance(step, BlockedStep | CompoundStep):
        return model, [step]
    if isinstance(step, list | tuple):
        return model, list(step)
    paths = [x for x in model.free_RVs if is_path(x) and not _own_step(model, x)]
    if not callable(step):
        step = choice("step", "auto" if step is None else step, STEP_NAMES)
    if step == "nuts":
        return model, []
    if step == "nuts-noncentred":
        ours = [path for path in paths if isinstance(path.owner.op, LogVolatilityRV)]
        if not ours:
            raise ValueError(
                "step='nuts-noncentred' needs a sv.LogVolatility in the model. Use step='nuts'."
            )
        return change_value_transforms(model, dict.fromkeys(ours, NonCentred())), []
    others = [x for x in model.free_RVs if _own_step(model, x)]
    if step == "auto":
        chosen = [(JointSampler, x) for x in paths] + [(_own_step(model, x), x) for x in others]
        return model, [found for make, x in chosen for found in _if_possible(make, model, x)]
    if not paths:
        raise ValueError(
            "The model has no volatility path for this step to sample. Use step='auto'."
        )
    with model:
        steps = [(step if callable(step) else STEPS[step])(path) for path in paths]
    return model, steps + [
        found for x in others for found in _if_possible(_own_step(model, x), model, x)
    ]


def _own_step(model: pm.Model, variable: Any) -> Any:
    """Return the step for coefficients, regimes or indicators; None for other variables."""
    if isinstance(variable.owner.op, DynamicCoefficientsRV):
        return CoefficientFFBS
    if isinstance(variable.owner.op, RegimesRV):
        return RegimeSampler
    return IndicatorGibbs if size_behind(model, variable) is not None else None


def _if_possible(step: Any, model: pm.Model, path: Any) -> list[Any]:
    try:
        return [step(path, model=model)]
    except UnsupportedModelError as reason:
        _log.warning(f"'{path}' is left to PyMC's own step, which is slower. {reason}")
        return []
