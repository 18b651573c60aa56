"""Turn the ``step`` argument into step methods for a model."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.transform.conditioning import change_value_transforms
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_sv.distributions.log_volatility import LogVolatilityRV, NonCentred
from pymc_sv.distributions.recursion import DynamicCoefficientsRV
from pymc_sv.distributions.switching import RegimesRV
from pymc_sv.graph.correlated import correlated_paths, every_path
from pymc_sv.graph.factor import factor_returns_of
from pymc_sv.graph.gaussian import find_blocks
from pymc_sv.graph.model import Reading, read
from pymc_sv.graph.nodes import UnsupportedModelError, op_of
from pymc_sv.graph.panel import panels_of
from pymc_sv.graph.ridge import find_ridges
from pymc_sv.models.spec import read_description
from pymc_sv.notices import warn
from pymc_sv.options import STEP_NAMES, choice
from pymc_sv.sampling.mixing import MAX_PARAMETER_SIZE
from pymc_sv.steps.asis import ASIS
from pymc_sv.steps.block import BlockMH
from pymc_sv.steps.coefficients import CoefficientFFBS
from pymc_sv.steps.gaussian import GaussianBlock
from pymc_sv.steps.indicators import IndicatorGibbs, size_behind
from pymc_sv.steps.joint import JointSampler, PanelSampler
from pymc_sv.steps.mixture import MixtureFFBS
from pymc_sv.steps.path_step import LEFT_TO_OTHERS
from pymc_sv.steps.regimes import RegimeSampler
from pymc_sv.steps.ridge import RidgeMove
from pymc_sv.steps.single import SingleMove

STEPS = {
    "joint": JointSampler,
    "mixture": MixtureFFBS,
    "block": BlockMH,
    "asis": ASIS,
    "single": SingleMove,
}
_NO_RECURSION = (
    "It follows no recursion that a step could use. If it is a volatility path, write it as a "
    "sv.LogVolatility, a pm.AR, a random walk, or a cumsum or scan of shocks."
)


def choose_steps(model: pm.Model, step: Any) -> tuple[pm.Model, list[Any]]:
    """Return the model to sample, and its steps. PyMC assigns whatever they leave."""
    if isinstance(step, BlockedStep | CompoundStep):
        return model, [step]
    if isinstance(step, list | tuple):
        return model, list(step)
    if not callable(step):
        step = choice("step", "auto" if step is None else step, STEP_NAMES)
    if step == "nuts":
        return model, []
    if step == "nuts-noncentred":
        return _noncentred(model), []
    reading = read(model)
    special = {x: make for x in reading.free if (make := _special_step(reading, x))}
    skipped = [*special, *(size_behind(reading, x) for x in special)]
    blocks, reasons = [], dict(reading.faults)
    # The ready-made models have their own steps, and would only pay for the search.
    description = read_description(model) or {"kind": "var"}
    searches = step in ("auto", "joint") and (
        description["kind"] == "var" or "extended" in description
    )
    for block in find_blocks(reading, skipped) if searches and every_path(reading) else ():
        try:
            blocks.append(GaussianBlock([x.variables[-1].name for x in block.parts], model=model))
        except UnsupportedModelError as reason:
            reasons |= dict.fromkeys(block.variables, str(reason))
    token = LEFT_TO_OTHERS.set(frozenset(x.name for block in blocks for x in block.vars))
    try:
        steps = [*blocks, *_other_steps(reading, step, special, reasons)]
    finally:
        LEFT_TO_OTHERS.reset(token)
    left = {x.name for x in model.value_vars} - {
        x.name for own in steps if isinstance(own, JointSampler) for x in own.vars
    }
    for group in find_ridges(reading, left) if searches else ():
        with suppress(UnsupportedModelError):
            steps.append(RidgeMove([x.variables[-1].name for x in group], model=model))
    # A block's draw costs far more than a sweep of the paths beside it.
    for other in steps:
        if blocks and isinstance(other, JointSampler):
            other.sweeps *= 5 if isinstance(other, PanelSampler) else 3
    _warn_of_the_rest(reading, steps, reasons)
    return model, steps


def _other_steps(
    reading: Reading, step: Any, special: dict[Any, Any], reasons: dict[Any, str]
) -> list[Any]:
    """Return the steps of the paths that no block has taken, and the special ones."""
    model, taken = reading.model, LEFT_TO_OTHERS.get()
    mixed = [
        x.variables[-1] for x in correlated_paths(reading) if x.variables[-1].name not in taken
    ]
    paths = [
        x for x in reading.paths if x.node not in special and x.variables[-1].name not in taken
    ]
    paths = [x for x in paths if x.variables[-1] not in mixed]
    # One step takes both of a factor model's paths.
    by_returns = {getattr(factor_returns_of(reading, x), "name", x): x for x in paths[::-1]}
    paths = list(by_returns.values())[::-1]
    steps: list[Any] = []

    def attempt(make: Callable[..., Any], variable: Any) -> None:
        try:
            steps.append(make(variable.name, model=model))
        except UnsupportedModelError as reason:
            reasons[variable] = str(reason)

    if step == "joint" and (paths or mixed):
        groups = [[x.variables[-1].name for x in group] for group in panels_of(reading, paths)]
        steps += [JointSampler(x, model=model) for x in (*groups, *(x.name for x in mixed))]
    elif step == "auto" or taken:
        for group in panels_of(reading, paths):
            if len(group) > 1:
                with suppress(UnsupportedModelError):
                    steps.append(JointSampler([x.variables[-1].name for x in group], model=model))
                    continue
            for path in group:
                attempt(_joint_if_useful, path.variables[-1])
        for variable in mixed:
            attempt(JointSampler, variable)
    elif not (paths or mixed):
        faults = "".join(f" {fault}" for fault in dict.fromkeys(reasons.values()))
        raise ValueError(
            f"The model has no volatility path for this step to sample.{faults} Use step='auto'."
        )
    else:
        with model:
            make = step if callable(step) else STEPS[step]
            steps += [make(model[x.name]) for x in (*paths, *mixed)]
    for variable, make in special.items():
        attempt(make, variable)
    return steps


def _joint_if_useful(name: str, model: pm.Model) -> JointSampler:
    step = JointSampler(name, model=model)
    if type(step) is JointSampler and step.binding.plan.tied and not step.binding.plan.informs:
        raise UnsupportedModelError(
            f"All that is known of it comes through {step.binding.plan.tied}, of which each "
            "element involves distant time points. Write the likelihood point by point."
        )
    return step


def _special_step(reading: Reading, variable: Any) -> Any:
    """Return the step for coefficients, regimes or indicators; None for other variables."""
    op = op_of(reading.laws[variable])
    if isinstance(op, DynamicCoefficientsRV):
        return CoefficientFFBS
    if isinstance(op, RegimesRV):
        # Weakly identified states need this many for R-hat to pass at the default draws.
        return partial(RegimeSampler, sweeps=12)
    return IndicatorGibbs if size_behind(reading, variable) is not None else None


def _warn_of_the_rest(reading: Reading, steps: list[Any], reasons: dict[Any, str]) -> None:
    """Name, in one warning, each time-long variable that no step of ours takes."""
    owned = {value.name for step in steps for value in step.vars}
    left = [x for x, value in reading.values.items() if value.name not in owned]
    lengths = {size for y in reading.data for size in reading.data_values(y).shape[:1]}
    notes = [
        f"'{x}' is left to PyMC's own step, which is slower. {reasons.get(x, _NO_RECURSION)}"
        for x in left
        if x in reasons
        or (
            x.ndim
            and any(
                abs(size - n) <= 1 and n > MAX_PARAMETER_SIZE / 5
                for size in reading.shape(x)
                for n in lengths
            )
        )
    ]
    if notes:
        warn(" ".join(notes))


def _noncentred(model: pm.Model) -> pm.Model:
    ours = [x for x in model.free_RVs if isinstance(x.owner.op, LogVolatilityRV)]
    if not ours:
        raise ValueError(
            "step='nuts-noncentred' needs a sv.LogVolatility in the model. Use step='nuts'."
        )
    # PyMC copies no model that has initial values, so they are lifted for the copy.
    declared = model.rvs_to_initial_values
    initial = dict(declared)
    try:
        declared.update(dict.fromkeys(declared))
        copy = change_value_transforms(model, dict.fromkeys(ours, NonCentred()))
    finally:
        declared.update(initial)
    for variable, value in initial.items():
        if value is not None:
            copy.set_initval(
                copy[variable.name], value if isinstance(value, str) else np.asarray(value)
            )
    return copy
