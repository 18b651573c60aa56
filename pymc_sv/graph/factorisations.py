"""The three ways to factor a Gaussian block: by filtering, as a band, and a column at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.gaussian.band import MOST_ERROR, Band, Normal, Reading
from pymc_sv.engine.gaussian.columns import column_slope, draw_columns, expand_likelihood
from pymc_sv.engine.gaussian.kalman import Kalman
from pymc_sv.graph.correlated import every_path
from pymc_sv.graph.functions import ModelFunction, slope_in_path, total_of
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
_NARROWEST_TABLE, _NEAR_LIMIT = 12, 0.05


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


def _parameters(block: Block, is_marginal: bool) -> list[Tensor]:
    """List the variables that a block read from gradients moves as its own."""
    reading, terms = block.reading, block.terms.items()
    # Without the integral, only the variables of the block's prior are worth moving here.
    inside = [x for owner, x in terms if is_marginal or owner in block.variables]
    paths = [x for x in every_path(reading) if x.variables[-1] not in block.variables]
    behind = sources(inside, [x.node for x in paths])
    taken = sources([reading.laws[x] for path in paths for x in path.variables])
    small = [x for x in reading.free if x in behind - taken and x not in block.owners]
    small = [x for x in small if np.prod(reading.shape(x)) <= _MOST_PARAMETERS]
    if is_marginal and not any(x.path for x in block.parts):
        return [x for x in small if x in sources([reading.laws[y] for y in block.variables])]
    return small


class _FromGradients(Factorisation):
    """A block whose precision is read off its gradient, and is zero beyond a ``width``."""

    def __init__(self, block: Block, width: int) -> None:
        reading, self.width = block.reading, width
        self.is_marginal = width <= _WIDEST_FOR_PARAMETERS
        own = OwnParameters(reading, [], block.owners, behind=_parameters(block, self.is_marginal))
        super().__init__(block, own)
        if not self.is_marginal:
            terms = reading.in_values(list(block.terms.values()))
            used = [x for x in terms if depends_on(x, own.coordinates.variables)]
            self._given_block = self.compiled([total_of(used)], block.state)
            self._to_state = self.compiled([block.to_state()])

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
        self._compile()
        self._forget()

    def _compile(self) -> None:
        self._density = self.compiled([self.block.total, self.block.slope], self.block.state)

    def _forget(self) -> None:
        self._laws: dict[bytes, Normal] = {}
        self._whitened: Floats | None = None

    def begin_chain(self) -> None:
        """Expand at zero again."""
        self.band.reference = np.zeros(self.block.size)

    def condition(self, point: PointType) -> Floats:
        """Also forget the last point's laws."""
        self._forget()
        return super().condition(point)

    def relax_from(self, x: Floats, z: Floats) -> None:
        """Let the next draw lean away from x. Whitened, that is independent of z."""
        if self.is_marginal and (normal := self._solve(z)):
            self._whitened = self.band.whiten(normal, x)

    def _read(self, z: Floats, x: Floats) -> Reading:
        return self.band.read(partial(self._density, z), x)

    def _solve(self, z: Floats, most_error: float = MOST_ERROR) -> Normal | None:
        if (key := z.tobytes()) not in self._laws:
            self._laws[key] = self.band.law_of(partial(self._read, z))
        return self._laws[key] if self._laws[key].rounding < most_error else None

    def log_marginal(self, x: Floats, z: Floats, theta: Floats) -> float:
        """Integrate the block out, if its band is narrow."""
        if not self.is_marginal:
            return super().log_marginal(x, z, theta)
        normal = self._solve(z)
        return theta[LOG_PRIOR] + normal.log_integral if normal else -math.inf

    def log_density(self, x: Floats, z: Floats, point: PointType) -> float:
        """Multiply the integral by the normal law; where rounding forbids, trust the band."""
        if normal := self._solve(z, 1e-6):
            own = normal.log_integral + self.band.log_density(normal, x)
        else:
            own = self._read(z, x)[0]
        return self.own.parameters(z)[LOG_PRIOR] + own

    def draw(self, x: Floats, z: Floats, theta: Floats, chain: Chain) -> Floats | None:
        """Draw through the band's Cholesky factor."""
        if (normal := self._solve(z, math.inf)) is None:
            return None
        self.band.reference, last = normal.mean, self._whitened
        self._forget()
        self.is_near_limit = self.is_marginal and normal.rounding > _NEAR_LIMIT * MOST_ERROR
        return self.band.draw(normal, chain.generator, last)


class BandedTable(Banded):
    """A table that the data see through one product, and whose parameters are in its prior alone.

    The likelihood is read once for all their moves, with a gradient for each column.
    """

    def __init__(self, block: Block, width: int, columns: Any) -> None:
        self._columns, self._shape = columns, block.reading.shape(block.parts[0].node)
        super().__init__(block, width)

    def _compile(self) -> None:
        block, (design, (fitted, slope), _) = self.block, self._columns
        (prior,) = block.reading.in_values([block.terms[block.parts[0].node].sum()])
        in_prior = slope_in_path(block.names[0], prior, block.state)
        self._prior = self.compiled([prior, in_prior], block.state)
        self._design, self._slope = self.compiled([design]), self.compiled([slope], fitted)

    def _forget(self) -> None:
        super()._forget()
        self._likelihood: Reading | None = None

    def holds(self, point: PointType) -> bool:
        """Check also that the rows are still apart."""
        return super().holds(point) and self.block.columns(point) is not None

    def _read(self, z: Floats, x: Floats) -> Reading:
        band, found = self.band, self._likelihood
        if found is None or x is not band.reference:
            regression = np.asarray(self._design(z), float), partial(self._slope, z)
            found = band.of_dense(x, *expand_likelihood(x.reshape(self._shape), *regression))
            self._likelihood = found if x is band.reference else self._likelihood
        value, gradients = band.read(partial(self._prior, z), x, is_diagonal=True)
        return value + found[0], gradients + found[1]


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
    if width > _NARROWEST_TABLE and (columns := block.columns(point)):
        terms = block.reading.in_values(list(block.terms.values()))
        own = _parameters(block, width <= _WIDEST_FOR_PARAMETERS)
        others = [
            x for owner, x in zip(block.terms, terms, strict=True) if owner not in block.variables
        ]
        if sources(others).isdisjoint(block.reading.values[x] for x in own):
            return BandedTable(block, width, columns)
    return Banded(block, width)
