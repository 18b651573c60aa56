"""The mixture sampler."""

from typing import Any

import numpy as np

from pymc_sv.distributions.returns import Errors
from pymc_sv.kernels.layout import SHOCK
from pymc_sv.kernels.variates import uniform
from pymc_sv.options import choice
from pymc_sv.steps.chain import Chain, Update
from pymc_sv.steps.path_step import PathStep
from pymc_sv.steps.start import Laplace
from pymc_sv.steps.structure import Structure, UnsupportedModelError, depends_on
from pymc_sv.steps.target import State, Target
from pymc_sv.steps.updates.block import BlockPath
from pymc_sv.steps.updates.frames import Centred, exact_log_joint
from pymc_sv.steps.updates.linearised import LinearisedMixture
from pymc_sv.steps.updates.mixture import Integrated, LogWeight, Mixture, MixturePath
from pymc_sv.steps.updates.parameters import WalkUpdate
from pymc_sv.steps.updates.scales import GivenNormalErrors

_INSTEAD = "Use sv.JointSampler or sv.BlockMH."
# Beyond about five standard deviations the mixture's right tail is far too heavy.
_OUTLIER = 5.0


def check_mixture_applies(structure: Structure) -> None:
    """Refuse a model that is not linear in the path once the returns are squared and logged."""
    path, returns = structure.path, structure.returns
    if not structure.is_linear_first_order:
        raise UnsupportedModelError(
            f"The mixture needs '{path}' to be linear and of first order. Use sv.JointSampler."
        )
    if structure.measurements:
        names = ", ".join(f"'{name}'" for name in structure.measurements)
        raise UnsupportedModelError(
            f"The mixture represents one sv.Returns whose log variance is '{path}', and not "
            f"{names}, which also depends on '{path}'. {_INSTEAD}"
        )
    if returns is None:
        raise UnsupportedModelError(
            f"No observed sv.Returns has '{path}' as its log variance. {_INSTEAD}"
        )
    parameters = [*structure.dynamics, structure.rho]
    for value in structure.model.value_vars:
        moves = value is structure.path_value or any(depends_on(p, [value]) for p in parameters)
        if moves and depends_on(structure.mean, [value]):
            raise UnsupportedModelError(
                f"The mean of '{returns}' depends on '{structure.model.values_to_rvs[value]}', "
                f"which the mixture cannot represent. {_INSTEAD}"
            )


class Rescue(Update):
    """A block update, which moves the path around an outlier where the mixture cannot.

    It runs in every sweep if the data have such an outlier, and otherwise seldom.
    """

    def __init__(self, laplace: Laplace, student: bool, parameters: list[Update]) -> None:
        self.path, self.parameters = BlockPath(laplace.path, None), parameters
        self.path.reports = False
        has_outlier = not student and np.abs(laplace.sites[SHOCK]).max() > _OUTLIER
        self.share = 1.0 if has_outlier else 0.02

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Maybe run the block update, and a parameter update that needs no mixture."""
        if uniform(chain.stream) < self.share:
            for update in (self.path, *self.parameters):
                update(target, state, chain)


class MixtureFFBS(PathStep):
    """The auxiliary mixture sampler of Omori, Chib, Shephard and Nakajima (2007).

    A normal mixture for log eps^2 makes the model linear and Gaussian, and the
    path is drawn by forward filtering and backward sampling.

    Parameters
    ----------
    vars : tensor
        The path, which must be the log variance of one observed :class:`Returns`.
    parameters : {"integrated", "centred", "noncentred", None}, default "integrated"
        Draw the parameters with the path integrated out, given h, or given
        (h - mu) / sigma. None leaves them to other steps.
    components : {10, 7}, default 10
        The mixture of Omori et al., or that of Kim, Shephard and Chib (1998).
    correction : {"mh", "reweight"}, default "mh"
        "mh" is exact. "reweight" samples the approximate posterior and stores
        ``log_weight`` in ``sample_stats``, for :func:`summary` and :func:`resample`.
    leverage : {"bivariate", "linearised"}, default "bivariate"
        How the path's proposal treats leverage: by the bivariate mixture, or by the
        extended Kalman filter of Artigas and Tsay (2004), which needs ``correction="mh"``.
    sweeps : int, default 1
        Sweeps per stored draw.
    model : pm.Model, optional
        By default the model on the context stack.
    rng : seed or Generator, optional
        Only for calling the step directly; ``pm.sample`` seeds each chain itself.
    """

    name = "mixture_ffbs"

    def __init__(
        self,
        vars: Any,
        *,
        parameters: str | None = "integrated",
        components: int = 10,
        correction: str = "mh",
        leverage: str = "bivariate",
        sweeps: int = 1,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        parameters = choice("parameters", parameters, ("integrated", "centred", "noncentred", None))
        self.components = choice("components", components, (10, 7))
        self.exact = choice("correction", correction, ("mh", "reweight")) == "mh"
        self.linearised = choice("leverage", leverage, ("bivariate", "linearised")) == "linearised"
        if self.linearised and not self.exact:
            raise ValueError(
                "leverage='linearised' has no weights of its own. Use correction='mh'."
            )
        super().__init__(vars, parameters, sweeps, model, rng)
        if not self.exact:
            self._check_reweighting()

    def _check(self, structure: Structure) -> None:
        check_mixture_applies(structure)

    def _check_reweighting(self) -> None:
        """Refuse any other move that would use the true likelihood, not the mixture."""
        target, structure = self.target, self.target.structure
        model, parameters = structure.model, [*structure.dynamics, structure.rho]
        outsiders = [
            f"'{model.values_to_rvs[value]}'"
            for value in model.value_vars
            if depends_on(structure.mean, [value])
            or (value not in self.vars and any(depends_on(p, [value]) for p in parameters))
        ]
        outsiders += ["heavy tails"] * (structure.errors is not Errors.NORMAL)
        outsiders += ["a parameter shared with another path"] * target.shares_parameters
        if outsiders:
            raise UnsupportedModelError(
                f"correction='reweight' cannot weight for {', '.join(outsiders)}, whose update "
                "would use the exact likelihood. Use correction='mh'."
            )

    def _before(self) -> list[Update]:
        # Under reweighting a censored zero keeps one value, and the weight corrects for that.
        return super()._before() if self.exact else []

    def _statistics(self) -> list[str]:
        return ["n_blocks", *["log_weight"] * (not self.exact)]

    def _updates(self, laplace: Laplace) -> list[Update]:
        mixture = Mixture(laplace.path, self.components, self.exact)
        before_path: list[Update] = []
        after_path: list[Update] = []
        if self.parameters == "integrated":
            before_path = self._parameter_updates(laplace, Integrated(mixture))
        else:
            frame = self._frame(
                self.parameters, exact_log_joint if self.exact else mixture.log_joint
            )
            after_path = self._parameter_updates(laplace, frame)
        if self.exact:
            spare = (
                [WalkUpdate(Centred(), self.target.groups.dynamics, None)] if before_path else []
            )
            after_path.append(Rescue(laplace, self.target.errors is not Errors.NORMAL, [*spare]))
        else:
            after_path.append(LogWeight(mixture))
        updates = [mixture, *before_path, MixturePath(mixture)]
        if self.linearised:
            own = LinearisedMixture(laplace.path, self.components, exact=True)
            updates = [*updates[: 2 * len(before_path)], own, MixturePath(own)]
        return [GivenNormalErrors(updates), *after_path]
