"""The interweaving sampler."""

from typing import Any

from pymc_sv.engine.adaptation.knots import BlockPath, MixturePath, rescue
from pymc_sv.engine.univariate.scales import given_normal_errors
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.graph.binding import Plan
from pymc_sv.kernels.moves.mixture_path import DrawIndicators
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.mixture import Mixture
from pymc_sv.options import choice
from pymc_sv.steps.mixture import check_mixture_applies
from pymc_sv.steps.path_step import PathStep


class ASIS(PathStep):
    """Ancillarity-sufficiency interweaving (Yu and Meng, 2011; Albrecht, 2017, section 4).

    After the path is drawn, the parameters are drawn twice: given h, and given
    (h - mu) / sigma. Where either update alone is slow, the other tends to be fast.

    Parameters
    ----------
    vars : tensor
        The path.
    baseline : {"centred", "noncentred"}, default "centred"
        The parameter update that comes first.
    path : {"mixture", "block"}, default "mixture"
        The path update: the exact one of :class:`MixtureFFBS`, or that of :class:`BlockMH`.
    parameters : {"interwoven", None}, default "interwoven"
        None leaves the parameters to other steps, and only the path update remains.
    sweeps : int, default 5
        Sweeps per stored draw.
    model : pm.Model, optional
        By default the model on the context stack.
    rng : seed or Generator, optional
        Only for calling the step directly; ``pm.sample`` seeds each chain itself.
    """

    name = "asis"

    def __init__(
        self,
        vars: Any,
        *,
        baseline: str = "centred",
        path: str = "mixture",
        parameters: str | None = "interwoven",
        sweeps: int = 5,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        self.baseline = choice("baseline", baseline, ("centred", "noncentred"))
        self.path = choice("path", path, ("mixture", "block"))
        super().__init__(
            vars, choice("parameters", parameters, ("interwoven", None)), sweeps, model, rng
        )

    def _check(self, plan: Plan) -> None:
        super()._check(plan)
        if self.path == "mixture":
            check_mixture_applies(plan)

    def _statistics(self) -> list[str]:
        return ["n_blocks", *["screen_accept"] * (self.path == "block")]

    def _updates(self, laplace: Laplace) -> list[Update]:
        other = "noncentred" if self.baseline == "centred" else "centred"
        target, both = self.target, map(self._parametrisation, (self.baseline, other))
        interwoven = self._parameter_updates(laplace, *both)
        if self.path == "block":
            return [BlockPath(target, laplace, None), *interwoven]
        mixture = Mixture(laplace.path, 10, is_exact=True)
        path = given_normal_errors(target, [DrawIndicators(mixture=mixture), MixturePath(mixture)])
        return [*path, *interwoven, rescue(target, laplace, [])]
