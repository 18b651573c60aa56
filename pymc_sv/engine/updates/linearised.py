"""Artigas and Tsay's (2004) linearised filter, as a proposal (Tsay, 2010, section 12.8)."""

from pymc_sv.engine.target import Target
from pymc_sv.engine.updates.mixture import Mixture
from pymc_sv.kernels.jit import Floats, Stream
from pymc_sv.kernels.targets.layout import RHO, TERMS
from pymc_sv.kernels.targets.mixture import linearise_at_filtered_means
from pymc_sv.kernels.targets.surrogate import surrogate_log_density


class LinearisedMixture(Mixture):
    """A mixture for log eps^2 alone, with the transitions linearised at the filtered means.

    The linearisation depends on the indicators and the parameters but not on the
    path, so the weight f / g still makes a path update exact.
    """

    def _evaluate(self, target: Target, h: Floats, theta: Floats, stream: Stream | None) -> float:
        plain = theta.copy()
        plain[RHO] = 0.0
        total = super()._evaluate(target, h, plain, stream)
        if stream is not None:
            linearise_at_filtered_means(target.returns.data, theta, self.sites)
        # Swap the transitions without leverage for the linearised ones.
        for sign, parameters in ((-1, plain), (1, theta)):
            total += sign * surrogate_log_density(
                h, self.sites, target.returns.data, parameters, self.work
            )
            self.trial_weights += sign * self.work[TERMS]
        return total
