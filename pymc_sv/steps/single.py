"""The single-move sampler."""

from typing import Any

from pymc_sv.engine.univariate.single import SingleMovePath
from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.kernels.moves.update import Update
from pymc_sv.options import choice, whole_number
from pymc_sv.steps.path_step import PathStep


class SingleMove(PathStep):
    """Draw each point of the path given its neighbours. Slow; for comparisons.

    This is the scheme of Jacquier, Polson and Rossi (1994) and of Tsay (2010, section 12.7).

    Parameters
    ----------
    vars : tensor
        A first-order path, as for :class:`BlockMH`.
    method : {"mh", "griddy"}, default "mh"
        Propose from a Gaussian, or from the conditional density on a grid. Both are
        tested by Metropolis-Hastings, so both are exact.
    grid : int, default 32
        The points of that grid.
    parameters : {"centred", "noncentred", None}, default "centred"
    sweeps : int, default 5
        Sweeps per stored draw.
    model, rng
        As for :class:`BlockMH`.
    """

    name = "single_move"

    def __init__(
        self,
        vars: Any,
        *,
        method: str = "mh",
        grid: int = 32,
        parameters: str | None = "centred",
        sweeps: int = 5,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        self.grid = (
            whole_number("grid", grid, 2)
            if choice("method", method, ("mh", "griddy")) == "griddy"
            else None
        )
        super().__init__(
            vars,
            choice("parameters", parameters, ("centred", "noncentred", None)),
            sweeps,
            model,
            rng,
        )

    def _statistics(self) -> list[str]:
        return []

    def _updates(self, laplace: Laplace) -> list[Update]:
        return [
            SingleMovePath(self.target, laplace.pseudo, self.grid),
            *self._parameter_updates(laplace, self._parametrisation(self.parameters)),
        ]
