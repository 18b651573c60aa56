"""A target's density with its auxiliary variables integrated out, which the model declares."""

from pymc_sv.engine.student_shocks import StudentShocks
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.zeros import censoring_correction


def declared_density(target: Target, state: State) -> float:
    """Return it up to a constant: without the draws of censored returns and of multipliers."""
    total = 0.0
    if isinstance(path := target.path, StudentShocks):
        total, target = path.heavy_tails(state), target.with_path(path.linearised, target.groups)
    total += target.log_joint(state.h, state.z, state.theta)
    return total + censoring_correction(target, state)
