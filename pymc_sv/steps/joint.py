"""The joint sampler."""

from typing import Any

from pymc.model import Model

from pymc_sv.engine.adaptation.learnt import joint_updates
from pymc_sv.engine.adaptation.parameters import sign_flips
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.carrying import CarryingScales, can_carry
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.engine.univariate.target import Target
from pymc_sv.graph.binding import Plan
from pymc_sv.graph.correlated import find_paths
from pymc_sv.graph.factor import factor_returns_of
from pymc_sv.graph.model import read
from pymc_sv.graph.panel import is_array
from pymc_sv.graph.paths import Path
from pymc_sv.kernels.moves.update import Update, in_turn
from pymc_sv.kernels.targets.target import State
from pymc_sv.options import choice
from pymc_sv.steps.factor import FactorSweeps
from pymc_sv.steps.panel import PanelSweeps
from pymc_sv.steps.path_step import PathStep

# The paths that mix more slowly, by their kind.
_SWEEPS = {"tabled": 1, "graph": 2, "student": 4, "square_root": 4}


class JointSampler(PathStep):
    """Move the path and its parameters together. The fastest step, and it needs no settings.

    A Gaussian approximation, learnt in warm-up, whitens the path. A sweep draws the
    whitened path by Hamiltonian Monte Carlo, then holds it while the parameters
    move, so that the path follows them. Both moves accept on the true density.

    Parameters
    ----------
    vars : tensor
        The path: a variable or a ``pm.Deterministic`` that follows a recursion with one shock
        a step, or the free shocks behind it. The likelihood may be any differentiable one.
        An array of first-order paths, or a list of them, is sampled as one panel, and
        up to 24 paths with correlated normal shocks as one long path.
    parameters : {"whitened", None}, default "whitened"
        None leaves the parameters to other steps.
    sweeps : int, optional
        Sweeps per stored draw. By default 1, and 2 to 6 for what mixes more slowly: built-in
        paths that are not Gaussian or of first order, and lambda on any path but a Gaussian AR(1).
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

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Choose the engine for many paths where that is what ``vars`` names."""
        model = kwargs.get("model") or Model.get_context(error_if_none=False)
        given: Any = args[0] if args else kwargs.get("vars")
        # PyMC adds "blocked" to the arguments that it pickles.
        if cls is JointSampler and model is not None and "blocked" not in kwargs:
            several = isinstance(given, list | tuple) and len(given) > 1
            path = find_paths(reading := read(model), given[0] if several else given)
            if factor_returns_of(reading, path) is not None:
                cls = FactorSampler
            elif several or (isinstance(path, Path) and is_array(path)):
                cls = PanelSampler
        return super().__new__(cls, *args, **kwargs)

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
        view = self.binding.view
        if sweeps is None and self.target.returns.errors.has_scales:
            self.sweeps = 1 if can_carry(self.target) else 3
        elif sweeps is None and view.kind in _SWEEPS:
            self.sweeps = _SWEEPS[view.kind] + 2 * (len(view.path.lags) > 1)

    def _check(self, plan: Plan) -> None:
        """Take every path, and any differentiable terms."""

    def _moves_parameters(self) -> bool:
        return bool(
            self.target.marginal_index.size + self._moves_tail() * self.target.groups.tail.size
        )

    def _statistics(self) -> list[str]:
        return ["n_leapfrog"]

    def _start_updates(self, target: Target, state: State, chain: Chain) -> list[Update]:
        if not can_carry(target):
            return super()._start_updates(target, state, chain)
        carrying = CarryingScales(target)
        target.returns.set_scales(None)
        laplace = self._laplace(inner := carrying.inner(target), state, chain)
        target.returns.set_scales(state.log_scales)
        carrying.update = in_turn([*joint_updates(inner, laplace), *sign_flips(laplace)])
        return [*self._before(), carrying]

    def _moves_tail(self) -> bool:
        return can_carry(self.target)

    def _updates(self, laplace: Laplace) -> list[Update]:
        return joint_updates(self.target, laplace)


class PanelSampler(PanelSweeps, JointSampler):
    """What :class:`JointSampler` makes of an array of paths, or of a list of them."""


class FactorSampler(FactorSweeps, JointSampler):
    """What :class:`JointSampler` makes of the paths of :func:`build_factor_model`."""
