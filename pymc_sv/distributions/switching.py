"""The two-state Markov-switching GARCH-in-mean model (Tsay, 2010, section 12.9)."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution
from pytensor.tensor.variable import TensorVariable

from pymc_sv._internals.pymc import register_support_point
from pymc_sv.distributions.arguments import as_float_tensor, scalar_parameter
from pymc_sv.distributions.path import LOG_2PI, PathDistribution, PathRV


def _per_state(name: str, value: Any) -> TensorVariable:
    tensor = as_float_tensor(value)
    if tensor.ndim > 1 or tensor.type.shape not in ((), (None,), (2,)):
        raise ValueError(f"{name} must be a scalar or have one value for each of the two states.")
    return pt.specify_shape(tensor if tensor.ndim else pt.full((2,), tensor), (2,))


class RegimesRV(PathRV):
    """The random variable behind :class:`Regimes`."""

    name = "regimes"
    extended_signature = "[rng],[size],(k),()->[rng],(t)"
    label = "Regimes"

    @classmethod
    def from_noise(cls, noise: Any, *parameters: Any) -> TensorVariable:
        """Run the chain."""
        uniforms = 0.5 * pt.erfc(noise / np.sqrt(2))
        first = (uniforms[0] < 0.5).astype("int64")
        rest = pytensor.scan(
            lambda uniform, state, switch: pt.switch(uniform < switch[state], 1 - state, state),
            sequences=[uniforms[1:]],
            outputs_info=[first],
            non_sequences=list(parameters),
            return_updates=False,
        )
        return pt.concatenate([first[None], rest])


@register_support_point(RegimesRV)
def _all_in_first_state(op: Any, rv: Any, *inputs: Any) -> TensorVariable:
    return pt.zeros((inputs[-1],), dtype="int64")


class Regimes(PathDistribution):
    """A Markov chain on the states 0 and 1, which starts in either with equal chance.

    Parameters
    ----------
    switch : float or vector of two
        The chance of leaving each state in one step.
    """

    rv_type = RegimesRV
    rv_op = RegimesRV.rv_op

    @classmethod
    def dist(cls, switch: Any, **kwargs: Any) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        return cls._dist([_per_state("switch", switch)], **kwargs)

    def logp(value: Any, switch: Any, length: Any) -> TensorVariable:
        """Return the log probability of the whole path."""
        chance = switch[pt.clip(value[:-1], 0, 1)]
        steps = pt.log(pt.switch(pt.eq(value[1:], value[:-1]), 1 - chance, chance)).sum()
        density = pt.switch(pt.all((value >= 0) & (value <= 1)), steps - np.log(2), -np.inf)
        return check_parameters(density, switch >= 0, switch <= 1, msg="0 <= switch <= 1")


def _variances(values: Any, from_noise: bool, states: Any, *parameters: Any) -> TensorVariable:
    """Run the variance recursion on returns, or on the standard normal noise behind them."""
    *per_state, first = parameters
    premium, omega, persistence, reaction = (x[pt.clip(states, 0, 1)] for x in per_state)

    def advance(
        value: Any, premium: Any, omega: Any, persistence: Any, reaction: Any, variance: Any
    ) -> Any:
        shock = value * pt.sqrt(variance) if from_noise else value - premium * pt.sqrt(variance)
        return omega + persistence * variance + reaction * shock**2

    sequences = [values[:-1], premium[:-1], omega[1:], persistence[1:], reaction[1:]]
    rest = pytensor.scan(advance, sequences=sequences, outputs_info=[first], return_updates=False)
    return pt.concatenate([first[None], rest])


class SwitchingGarchRV(PathRV):
    """The random variable behind :class:`SwitchingGarch`."""

    name = "switching_garch"
    extended_signature = "[rng],[size],(t),(k),(k),(k),(k),(),()->[rng],(t)"
    label = "SwitchingGarch"

    @classmethod
    def from_noise(cls, noise: Any, *parameters: Any) -> TensorVariable:
        """Run the recursion."""
        states, premium = parameters[:2]
        return pt.sqrt(_variances(noise, True, *parameters)) * (premium[states] + noise)


class SwitchingGarch(Distribution):
    """GARCH(1, 1) returns with a risk premium, whose parameters switch with the state s.

    ``y[t] = premium[s] sqrt(v[t]) + a[t]``, where a[t] ~ N(0, v[t]) and
    ``v[t] = omega[s] + persistence[s] v[t-1] + reaction[s] a[t-1]**2``.

    Parameters
    ----------
    states : tensor
        A :class:`Regimes` variable.
    premium, omega, persistence, reaction : float or vector of two
    first_variance : float
        The value of v[0].
    """

    rv_type = SwitchingGarchRV
    rv_op = SwitchingGarchRV.rv_op

    @classmethod
    def dist(
        cls,
        states: Any,
        premium: Any,
        omega: Any,
        persistence: Any,
        reaction: Any,
        first_variance: Any,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        states = pt.as_tensor(states)
        given = {
            "premium": premium,
            "omega": omega,
            "persistence": persistence,
            "reaction": reaction,
        }
        per_state = [_per_state(*item) for item in given.items()]
        shape = kwargs.pop("shape", None)
        length = pt.as_tensor(states.shape if shape is None else shape).ravel()[0].astype("int64")
        return super().dist(
            [states, *per_state, scalar_parameter("first_variance", first_variance), length],
            **kwargs,
        )

    def logp(value: Any, states: Any, *parameters: Any) -> TensorVariable:
        """Return the log density of the whole series given the states."""
        premium, omega, persistence, reaction = parameters[:4]
        variance = _variances(value, False, states, *parameters[:5])
        z = value / pt.sqrt(variance) - premium[pt.clip(states, 0, 1)]
        density = -0.5 * pt.sum(z**2 + LOG_2PI + pt.log(variance))
        valid = (omega > 0, persistence >= 0, reaction >= 0)
        return check_parameters(density, *valid, msg="omega > 0, persistence >= 0, reaction >= 0")
