"""The three ways to factor a Gaussian block: by filtering, as a band, and a column at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.gaussian.band import MOST_ERROR, Band
from pymc_sv.engine.gaussian.columns import column_slope, draw_columns
from pymc_sv.engine.gaussian.kalman import Kalman
from pymc_sv.graph.correlated import every_path
from pymc_sv.graph.functions import ModelFunction, total_of
from pymc_sv.graph.gaussian import Block, StateSpace
from pymc_sv.graph.nodes import Tensor, depends_on, evaluate, sources
from pymc_sv.graph.panel import point_values
from pymc_sv.graph.regression import OwnParameters
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.layout import LOG_PRIOR
from pymc_sv.kernels.targets.target import Posterior

# A draw costs a gradient for each unit of band, twice. Wider bands rule out, in turn: moving
# parameters with the block integrated out; and drawing it whole.
_WIDEST_FOR_PARAMETERS, _WIDEST = 60, 1500
_WIDEST_WITHOUT_COLUMNS, _MOST_PARAMETERS = 150, 12
_NEAR_LIMIT = 0.05


class Factorisation(Posterior):
    """The law of a block x given its own parameters z and the model's other variables.

    Attributes
    ----------
    own : OwnParameters
    is_marginal : bool
        Whether z moves with the block integrated out, or else with it held.
    is_near_limit : bool
        Whether rounding nearly kept the last draw's law from being integrated.
    """

    is_marginal, is_near_limit = True, False

    def __init__(self, block: Block, own: OwnParameters) -> None:
        self.block, self.own = block, own
        self._functions: list[Any] = [own.parameters]
        self.parameters = own.parameters

    def compiled(self, outputs: list[Tensor], *inputs: Tensor) -> ModelFunction:
        """Compile a function of z, which :meth:`condition` keeps up to date."""
        reading, coordinates = self.block.reading, self.own.coordinates
        self._functions.append(ModelFunction(reading, coordinates, outputs, *inputs))
        return self._functions[-1]

    def begin_chain(self) -> None:
        """Forget the previous chain."""

    def condition(self, point: PointType) -> Floats:
        """Take the other variables from a point, and return its z."""
        for function in self._functions:
            function.bind(point)
        return self.own.coordinates.pack(point)

    def held(self, z: Floats) -> Floats:
        """Return the block at the point, if z moves with it held."""
        return np.empty(0)

    def holds(self, point: PointType) -> bool:
        """Tell whether the structure is still that of the present data."""
        raise NotImplementedError

    def log_marginal(self, x: Floats, z: Floats, theta: Floats) -> float:
        """Return the log density on which z moves."""
        raise NotImplementedError

    def log_joint(self, h: Floats, z: Floats, theta: Floats, work: Floats) -> float:
        """Return that, as the moves ask for it."""
        return self.log_marginal(h, z, theta)

    def log_density(self, x: Floats, z: Floats, point: PointType) -> float:
        """Return the joint log density of x and z, under the structure that the draws assume."""
        raise NotImplementedError

    def draw(self, x: Floats, z: Floats, theta: Floats, chain: Chain) -> Floats | None:
        """Draw the block; None if its law is improper."""
        raise NotImplementedError


class Filtered(Factorisation):
    """First-order paths, of which one series sees a row at a time."""

    def __init__(self, block: Block, space: StateSpace) -> None:
        own = OwnParameters(block.reading, [space.dynamics], block.owners, space.regression)
        super().__init__(block, own)
        self.kalman, self._regression = Kalman(*space.shape), self.compiled(space.regression)

    def condition(self, point: PointType) -> Floats:
        """Also load the regression."""
        self.kalman.load(*self._regression(z := super().condition(point)))
        return z

    def holds(self, point: PointType) -> bool:
        """Check that the series still sees its own time alone."""
        return self.block.state_space(point) is not None

    def log_marginal(self, x: Floats, z: Floats, theta: Floats) -> float:
        """Filter."""
        return self.kalman.log_marginals(theta[None])[0]

    def log_density(self, x: Floats, z: Floats, point: PointType) -> float:
        """Add up the transitions and the regression."""
        return self.kalman.log_joint(x, self.own.parameters(z))

    def draw(self, x: Floats, z: Floats, theta: Floats, chain: Chain) -> Floats:
        """Draw by the simulation smoother."""
        return self.kalman.draw(chain.stream, theta)


class _FromGradients(Factorisation):
    """A block whose precision is read off its gradient, and is zero beyond a ``width``."""

    def __init__(self, block: Block, width: int) -> None:
        reading, self.width = block.reading, width
        self.is_marginal = width <= _WIDEST_FOR_PARAMETERS
        own = OwnParameters(reading, [], block.owners, behind=self._parameters(block))
        super().__init__(block, own)
        if not self.is_marginal:
            terms = reading.in_values(list(block.terms.values()))
            used = [x for x in terms if depends_on(x, own.coordinates.variables)]
            self._given_block = self.compiled([total_of(used)], block.state)
            self._to_state = self.compiled([block.to_state()])

    def _parameters(self, block: Block) -> list[Tensor]:
        reading, terms = block.reading, block.terms.items()
        # Without the integral, only the variables of the block's prior are worth moving here.
        inside = [x for owner, x in terms if self.is_marginal or owner in block.variables]
        paths = [x for x in every_path(reading) if x.variables[-1] not in block.variables]
        behind = sources(inside, [x.node for x in paths])
        taken = sources([reading.laws[x] for path in paths for x in path.variables])
        small = [x for x in reading.free if x in behind - taken and x not in block.owners]
        small = [x for x in small if np.prod(reading.shape(x)) <= _MOST_PARAMETERS]
        if self.is_marginal and not any(x.path for x in block.parts):
            return [x for x in small if x in sources([reading.laws[y] for y in block.variables])]
        return small

    def held(self, z: Floats) -> Floats:
        return super().held(z) if self.is_marginal else np.array(self._to_state(z), float)

    def holds(self, point: PointType) -> bool:
        return self.block.band_width(point) <= self.width

    def log_marginal(self, x: Floats, z: Floats, theta: Floats) -> float:
        return theta[LOG_PRIOR] + float(self._given_block(z, x))


class Banded(_FromGradients):
    """Any block that is small or narrow enough to factor whole."""

    def __init__(self, block: Block, width: int) -> None:
        super().__init__(block, width)
        self.band = Band(block.size, width)
        self._density = self.compiled([block.total, block.slope], block.state)

    def begin_chain(self) -> None:
        """Expand at zero again."""
        self.band.reference = np.zeros(self.block.size)

    def _solve(self, z: Floats, most_error: float = MOST_ERROR) -> Any:
        return self.band.solve(lambda x: self._density(z, x), most_error)

    def log_marginal(self, x: Floats, z: Floats, theta: Floats) -> float:
        """Integrate the block out, if its band is narrow."""
        if not self.is_marginal:
            return super().log_marginal(x, z, theta)
        normal = self._solve(z)
        return theta[LOG_PRIOR] + normal.log_integral if normal else -math.inf

    def log_density(self, x: Floats, z: Floats, point: PointType) -> float:
        """Multiply the integral by the normal law; where rounding forbids, trust the band."""
        normal = self._solve(z, 1e-6)
        own = (
            normal.log_integral + self.band.log_density(normal, x)
            if normal
            else self._density(z, x)[0]
        )
        return self.own.parameters(z)[LOG_PRIOR] + own

    def draw(self, x: Floats, z: Floats, theta: Floats, chain: Chain) -> Floats | None:
        """Draw through the band's Cholesky factor."""
        if (normal := self._solve(z, math.inf)) is None:
            return None
        self.band.reference = normal.mean
        self.is_near_limit = self.is_marginal and normal.rounding > _NEAR_LIMIT * MOST_ERROR
        return self.band.draw(normal, chain.generator)


class ByColumns(_FromGradients):
    """A large table that the data see through one product."""

    def __init__(self, block: Block, width: int, columns: Any) -> None:
        super().__init__(block, width)
        design, *slopes = columns
        self._design = self.compiled([design])
        self._slopes = [self.compiled([slope], x) for x, slope in slopes]
        self._shape = block.reading.shape(block.parts[0].node)

    def holds(self, point: PointType) -> bool:
        """Check also that the rows are still apart."""
        return super().holds(point) and self.block.columns(point) is not None

    def _regression(self, z: Floats) -> tuple[Floats, Callable[..., Any], Callable[..., Any]]:
        likelihood, prior = self._slopes
        design = np.asarray(self._design(z), float)
        return design, lambda fitted: likelihood(z, fitted), lambda table: prior(z, table)

    def log_density(self, x: Floats, z: Floats, point: PointType) -> float:
        """Integrate from zero the slope that the columns' draws assume."""
        block, table = self.block, x.reshape(self._shape)
        values = point_values(block.reading, point) | {block.state: np.zeros(x.size)}
        (at_zero,) = evaluate([pt.as_tensor(block.total)], values)
        rise = np.vdot(table, column_slope(table / 2, *self._regression(z)))
        return self.own.parameters(z)[LOG_PRIOR] + at_zero + rise

    def draw(self, x: Floats, z: Floats, theta: Floats, chain: Chain) -> Floats:
        """Draw each column given the others."""
        draw_columns(x.reshape(self._shape), *self._regression(z), chain.generator)
        return x


def factorise(block: Block, point: PointType) -> Factorisation:
    """Choose the cheapest way that the graph proves."""
    if space := block.state_space(point):
        return Filtered(block, space)
    width = block.band_width(point)
    if width > _WIDEST_WITHOUT_COLUMNS and (columns := block.columns(point)):
        return ByColumns(block, width, columns)
    if width > _WIDEST:
        raise block.refusal(f"its {block.size} values are all tied, which is too many to factor")
    return Banded(block, width)
