"""The mixture sampler."""

from typing import Any

from pymc_sv.engine.adaptation.knots import MixturePath, rescue
from pymc_sv.engine.adaptation.parameters import WalkUpdate
from pymc_sv.engine.errors import Errors
from pymc_sv.engine.univariate.scales import given_normal_errors
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.engine.univariate.weights import LogWeight
from pymc_sv.graph.binding import Plan
from pymc_sv.graph.nodes import UnsupportedModelError, sources
from pymc_sv.kernels.moves.mixture_path import DrawIndicators
from pymc_sv.kernels.moves.parametrisations import Centred, Integrated
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.errors.normal import Normal
from pymc_sv.kernels.targets.errors.student import Student
from pymc_sv.kernels.targets.mixture import LinearisedMixture, Mixture
from pymc_sv.options import choice
from pymc_sv.steps.path_step import PathStep

_INSTEAD = "Use sv.JointSampler or sv.BlockMH."


def check_mixture_applies(plan: Plan) -> None:
    """Refuse a model that is not linear in the path once the returns are squared and logged."""
    view, name = plan.view, plan.view.path.name
    if view.kind != "first_order":
        raise UnsupportedModelError(
            f"The mixture needs '{name}' to be linear and of first order. Use sv.JointSampler."
        )
    if view.terms:
        names = ", ".join(f"'{term}'" for term, _ in view.terms)
        raise UnsupportedModelError(
            f"The mixture represents one series whose log variance is linear in '{name}', and "
            f"not {names}, which also depends on '{name}'. {_INSTEAD}"
        )
    if view.link is None or not view.link.is_affine:
        raise UnsupportedModelError(
            f"No observed series has a log variance that is linear in '{name}'. {_INSTEAD}"
        )
    if not issubclass((errors := view.link.observation.errors).law, Normal | Student):
        kind = {"skew": "skewed"}.get(errors.option, errors.option.upper())
        raise UnsupportedModelError(f"The mixture is not that of {kind} errors. {_INSTEAD}")
    labels = {view.state: name} | {value: x.name for x, value in view.reading.values.items()}
    moving = sources([view.state, *view.theta()[0][:6]])
    for part, expression in (("mean", plan.mean), ("offset in the log variance", plan.offset)):
        found = set() if expression is None else sources([expression]) & moving
        for variable in (labels[x] for x in labels if x in found):
            raise UnsupportedModelError(
                f"The {part} of '{view.link.observed}' depends on '{variable}', which the mixture "
                f"cannot represent. {_INSTEAD}"
            )


class MixtureFFBS(PathStep):
    """The auxiliary mixture sampler of Omori, Chib, Shephard and Nakajima (2007).

    A normal mixture for log eps^2 makes the model linear and Gaussian, and the
    path is drawn by forward filtering and backward sampling.

    Parameters
    ----------
    vars : tensor
        The path: a Gaussian AR(1), however it is written, in which the log variance of one
        observed :class:`Returns`, ``pm.Normal`` or ``pm.StudentT`` is linear.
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

    def _check(self, plan: Plan) -> None:
        check_mixture_applies(plan)

    def _check_reweighting(self) -> None:
        """Refuse any other move that would use the true likelihood, not the mixture."""
        binding, view = self.binding, self.binding.view
        profiles = sources(x for x in (binding.plan.mean, binding.plan.offset) if x is not None)
        unowned = sources(view.theta()[0][:6]) - set(binding.variables)
        outsiders = [
            f"'{x}'" for x, value in view.reading.values.items() if value in profiles | unowned
        ]
        outsiders += ["heavy tails"] * (binding.errors is not Errors.NORMAL)
        outsiders += ["a parameter shared with another path"] * binding.shares_parameters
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
        target, mixture = self.target, Mixture(laplace.path, self.components, self.exact)
        draw: list[Update] = [DrawIndicators(mixture=mixture)]
        integrated: list[Update] = []
        after: list[Update] = []
        if self.parameters == "integrated":
            integrated = self._parameter_updates(laplace, Integrated(target, mixture, laplace))
        else:
            held = self._parametrisation(self.parameters, None if self.exact else mixture)
            after = self._parameter_updates(laplace, held)
        if self.exact:
            index = target.groups.dynamics
            spare = [WalkUpdate(Centred(target.n), index, laplace, None) for _ in integrated]
            after.append(rescue(target, laplace, [*spare]))
        else:
            after.append(LogWeight(mixture=mixture))
        updates = [*draw, *integrated, MixturePath(mixture)]
        if self.linearised:
            own = LinearisedMixture(laplace.path, self.components, laplace.theta)
            updates = [
                *draw * len(integrated),
                *integrated,
                DrawIndicators(mixture=own),
                MixturePath(own),
            ]
        return [*given_normal_errors(target, updates), *after]
