"""Log volatility whose own volatility depends on its level."""

from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.arguments import scalar_parameter
from pymc_sv.distributions.path import LOG_2PI, PathDistribution, PathRV, normal_row
from pymc_sv.graph.paths import Recipe, recipe_of

START_SD = 0.1**0.5


def state_scale(deviation: Any) -> TensorVariable:
    """Return the factor on sigma at h - mu."""
    return 1 + pt.sigmoid(deviation)


class StateDependentRV(PathRV):
    """The random variable behind :class:`StateDependentVolatility`."""

    name = "state_dependent_volatility"
    extended_signature = "[rng],[size],(),(),(),(),()->[rng],(t)"
    label = "StateDependentVolatility"

    @classmethod
    def from_noise(cls, noise: Any, *parameters: Any) -> TensorVariable:
        """Run the recursion."""
        mu, phi, sigma, start_sd = parameters
        first = start_sd * noise[0]
        rest = pytensor.scan(
            lambda shock, previous, slope: slope * previous + state_scale(previous) * shock,
            sequences=[sigma * noise[1:]],
            outputs_info=[first],
            non_sequences=[phi],
            return_updates=False,
        )
        return mu + pt.concatenate([first[None], rest])


@recipe_of.register(StateDependentRV)
def _recipe(op: Any, mu: Any, phi: Any, sigma: Any, start_sd: Any, length: Any) -> Recipe:
    def row(t: int | None, past: list[Any]) -> TensorVariable:
        if t == 0:
            return normal_row(mu, start_sd)
        return normal_row(mu + phi * (past[0] - mu), sigma * state_scale(past[0] - mu))

    return Recipe(1, row, ("state_dependent", [mu * (1 - phi), phi, sigma, mu, start_sd]))


class StateDependentVolatility(PathDistribution):
    """Log variances that move more when they are high (Omori and Watanabe, 2008, section 4).

    With a = h - mu, ``a[t+1] = phi a[t] + sigma (1 + logistic(a[t])) eta[t]``.

    Parameters
    ----------
    mu, phi, sigma : float or scalar tensor
        As in :class:`LogVolatility`. The innovations' sd lies between sigma and twice that.
    start_sd : float or scalar tensor, default sqrt(0.1)
        The standard deviation of ``h[0]`` around mu.
    """

    rv_type = StateDependentRV
    rv_op = StateDependentRV.rv_op

    @classmethod
    def dist(
        cls, mu: Any, phi: Any, sigma: Any, start_sd: Any = START_SD, **kwargs: Any
    ) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        given = {"mu": mu, "phi": phi, "sigma": sigma, "start_sd": start_sd}
        return cls._dist([scalar_parameter(*item) for item in given.items()], **kwargs)

    def logp(
        value: Any, mu: Any, phi: Any, sigma: Any, start_sd: Any, length: Any
    ) -> TensorVariable:
        """Return the log density of the whole path."""
        before = value[:-1] - mu
        mean = pt.concatenate([mu[None], mu + phi * before])
        sd = pt.concatenate([start_sd[None], sigma * state_scale(before)])
        density = pt.sum(-0.5 * (((value - mean) / sd) ** 2 + LOG_2PI) - pt.log(sd))
        return check_parameters(density, sigma > 0, start_sd > 0, msg="sigma > 0, start_sd > 0")
