"""What the steps for coefficient paths, indicators and regimes share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INTERPRETED
from pymc_sv.distributions.returns import Errors, read_returns_node
from pymc_sv.kernels.layout import LOG_PRIOR
from pymc_sv.steps.coordinates import Coordinates, variables_behind
from pymc_sv.steps.functions import ModelFunction, total_of
from pymc_sv.steps.structure import UnsupportedModelError, depends_on, terms_involving


def only_observer(model: pm.Model, latents: Sequence[TensorVariable]) -> TensorVariable:
    """Return the one observed variable that involves the latent ones; refuse other terms."""
    values = [model.rvs_to_values[latent] for latent in latents]
    names = list(terms_involving(model, values, skip=latents))
    if len(names) != 1 or model[names[0]] not in model.observed_RVs:
        raise UnsupportedModelError(
            f"This step needs exactly one observed variable to depend on '{latents[0]}', but the "
            f"terms that do are {names}. Leave '{latents[0]}' to PyMC's own steps."
        )
    return model[names[0]]


def normal_observation(model: pm.Model, observed: TensorVariable) -> list[TensorVariable]:
    """Return the data, mean and sd of a conditionally normal series, in value variables."""
    inputs, data = read_returns_node(observed), model.rvs_to_values[observed]
    if isinstance(observed.owner.op, NormalRV):
        law = observed.owner.op.dist_params(observed.owner)
    elif inputs and inputs.errors is not Errors.STUDENT:
        law = inputs.location_and_sd()
        if inputs.zeros == "missing":
            data = pt.switch(pt.eq(data, 0), np.nan, data)
        elif inputs.zeros == "censor":
            advice = (
                f"'{observed}' has censored zeros. For this step pass zeros='keep' or 'missing'."
            )
            data = CheckAndRaise(UnsupportedModelError, advice)(data, pt.all(pt.neq(data, 0)))
    else:
        law = None
    if law is None or observed.ndim != 1:
        raise UnsupportedModelError(
            f"'{observed}' is not one series that is normal given the other variables. Use "
            "pm.Normal, or sv.Returns with normal or log-normal errors."
        )
    return [data, *(pt.broadcast_to(x, data.shape) for x in model.replace_rvs_by_values(list(law)))]


def scattered_point(model: pm.Model) -> PointType:
    """Return a point with no special values, at which to check the form of an expression."""
    rng, point = np.random.default_rng(0), model.initial_point(random_seed=0)
    return {
        name: np.asarray(x + 0.3 * rng.standard_normal(x.shape)) if x.dtype.kind == "f" else x
        for name, x in point.items()
    }


def evaluate_at(expressions: list[Any], point: PointType, model: pm.Model) -> list[np.ndarray]:
    """Evaluate expressions in the value variables once, without compiling."""
    return model.compile_fn(
        expressions, inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )(point)


class OwnParameters:
    """The variables behind some expressions, as a target for the parameter updates.

    Theta has the log prior in its usual place, and the expressions from EXTRAS on.
    """

    def __init__(
        self,
        model: pm.Model,
        expressions: list[Any],
        handled: Sequence[Any],
        leave: Sequence[Any] = (),
    ) -> None:
        """Skip the terms of ``handled``, and leave the variables behind ``leave`` alone."""
        point, expressions = (
            model.initial_point(random_seed=0),
            model.replace_rvs_by_values(expressions),
        )
        behind = variables_behind(model, expressions, point)
        owned = [value for value in behind if not any(depends_on(x, [value]) for x in leave)]
        self.coordinates = Coordinates(owned, point)
        self.default_z = self.coordinates.pack(point)
        prior = total_of(list(terms_involving(model, owned, skip=handled).values()))
        theta = pt.concatenate(
            [pt.zeros(LOG_PRIOR), pt.stack([prior, prior]), *(x.ravel() for x in expressions)]
        )
        self.parameters = ModelFunction(model, self.coordinates, [theta])
