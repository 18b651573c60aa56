"""The joint sampler."""

from typing import Any

from pymc_sv.options import choice
from pymc_sv.steps.chain import Update
from pymc_sv.steps.path_step import PathStep
from pymc_sv.steps.start import Laplace
from pymc_sv.steps.updates.hamiltonian import HamiltonianPath
from pymc_sv.steps.updates.learnt import Learnt
from pymc_sv.steps.updates.parameters import IndependenceUpdate
from pymc_sv.steps.updates.proposals import Independence, describe_level


class JointSampler(PathStep):
    """Move the path and its parameters together. The fastest step, and it needs no settings.

    A Gaussian surrogate, learnt in warm-up, whitens the path. A sweep draws the
    whitened path by Hamiltonian Monte Carlo, then holds it while the parameters
    move, so that the path follows them. Both moves accept on the true density.

    Parameters
    ----------
    vars : tensor
        The path: any of this library's volatility paths, a ``pm.GaussianRandomWalk`` or
        a first-order ``pm.AR``, under :class:`Returns` or a likelihood that is pointwise in it.
    parameters : {"whitened", None}, default "whitened"
        None leaves the parameters to other steps.
    sweeps : int, optional
        Sweeps per stored draw. By default 1, or 3 for the errors that keep lambda in the
        model and so mix more slowly: normal-log-normal, and Student-t with leverage.
    model : pm.Model, optional
        By default the model on the context stack.
    rng : seed or Generator, optional
        Only for calling the step directly; ``pm.sample`` seeds each chain itself.
    """

    name = "joint_sampler"
    remedy = (
        "Try a longer warm-up; check the data for long runs of zeros or gross errors; "
        "or try heavy-tailed errors."
    )
    moves_likelihood = True
    takes_banded = True

    def __init__(
        self,
        vars: Any,
        *,
        parameters: str | None = "whitened",
        sweeps: int | None = None,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        parameters = choice("parameters", parameters, ("whitened", None))
        super().__init__(vars, parameters, 1 if sweeps is None else sweeps, model, rng)
        if sweeps is None and self.target.scales_name:
            self.sweeps = 3

    def _moves_parameters(self) -> bool:
        return bool(self.target.marginal_index.size)

    def _statistics(self) -> list[str]:
        return ["n_leapfrog"]

    def _updates(self, laplace: Laplace) -> list[Update]:
        frame = Learnt(self.target, laplace)
        path = HamiltonianPath(frame, self.target.has_knots)
        if not laplace.index.size:
            return [path]
        proposal = Independence(laplace, describe_level(self.target, laplace))
        return [path, IndependenceUpdate(frame, proposal, "parameter_accept")]
