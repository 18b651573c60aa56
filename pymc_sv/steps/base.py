"""What every step shares: PyMC's protocol, seeding, statistics and the slow-chain warning."""

import math
from typing import Any, ClassVar

import numpy as np
from pymc.blocking import PointType, StatsType
from pymc.model import Model
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pymc_sv._compat import ChainAwareStep
from pymc_sv.distributions.arguments import require_double_precision
from pymc_sv.engine.chain import Chain
from pymc_sv.interrupts import interrupt_behind
from pymc_sv.options import whole_number

RATES = {"path_accept": "Path accept", "parameter_accept": "Param. accept"}
_WATCH_DRAWS = 100
_BARELY_MOVING = 0.03


class Watch:
    """Acceptance rates over windows of draws."""

    def __init__(self) -> None:
        self.draws, self.warned = 0, False
        self.totals = dict.fromkeys(RATES, 0.0)

    def barely_moving(self, stats: dict[str, Any], draws: int) -> list[str]:
        """Note draws. Once per chain, after a window that was too still, name the low rates."""
        self.draws += draws
        for name in RATES:
            self.totals[name] += draws * stats.get(name, math.nan)
        if self.draws < _WATCH_DRAWS:
            return []
        rates = {name: total / self.draws for name, total in self.totals.items()}
        self.draws, self.totals = 0, dict.fromkeys(RATES, 0.0)
        low = [f"{name} is {rate:.1%}" for name, rate in rates.items() if rate < _BARELY_MOVING]
        low, self.warned = ([] if self.warned else low), self.warned or bool(low)
        return low


@dataclass_state
class SweepState(StepMethodState):
    """All that a step carries from draw to draw."""

    tune: bool
    chain: Chain | None
    watch: Watch


class SweepStep(ChainAwareStep):
    """A step that runs a :class:`Chain` of updates some number of times per draw."""

    state_class, rates = SweepState, RATES
    has_run = False
    # Whether nothing else changes the point or the data between this step's draws.
    is_alone = False
    remedy: ClassVar[str] = "Try a longer warm-up, or sv.JointSampler."

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Refuse, with the remedy, a setting in which no step can be built."""
        if kwargs.get("model") is None and Model.get_context(error_if_none=False) is None:
            raise TypeError(f"Create {cls.__name__} inside `with model:`, or pass model=.")
        require_double_precision()
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self, model: Model, variables: list[Any], statistics: list[str], sweeps: int, rng: Any
    ) -> None:
        by_name = {value.name: value for value in model.value_vars}
        self.vars = [by_name[value.name] for value in variables]
        self.sweeps = whole_number("sweeps", sweeps)
        self.rng = get_random_generator(rng)
        self._blank = dict.fromkeys(statistics, math.nan)
        kinds = {**dict.fromkeys(statistics, float), "sweeps": int, "warning": SamplerWarning}
        self.stats_dtypes = [kinds]
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (kind, None if name == "warning" else []) for name, kind in kinds.items()
        }
        self.begin_chain()

    def begin_chain(self) -> None:
        """Forget the previous chain."""
        self.chain: Chain | None = None
        self.tune, self.watch = True, Watch()

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        """Run one draw's sweeps; return fresh values of the step's variables, and the count."""
        raise NotImplementedError

    def _freeze_if_tuned(self, chain: Chain) -> None:
        """Stop ``chain`` adapting once the step's warm-up is over."""
        if chain.tuning and not self.tune:
            chain.freeze()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Make one draw."""
        if self.chain:
            self._freeze_if_tuned(self.chain)
        try:
            with np.errstate(all="ignore"):
                values, sweeps = self._advance(point)
        except SystemError as error:
            raise interrupt_behind(error) or error from None
        self.has_run = True
        stats: dict[str, Any] = {
            **self._blank,
            **(self.chain.collect() if self.chain else {}),
            "sweeps": sweeps,
        }
        stats["warning"] = None if self.tune else self.warning_after(stats, 1)
        return {**point, **values}, [stats]

    def warning_after(self, stats: dict[str, Any], draws: int) -> SamplerWarning | None:
        """Note the mean statistics of some draws, and warn if the chain is barely moving."""
        if not (low := self.watch.barely_moving(stats, draws)):
            return None
        message = (
            f"{type(self).__name__} on '{self.vars[0].name}' is barely moving: "
            f"{' and '.join(low)} over the last {_WATCH_DRAWS} draws. {self.remedy}"
        )
        return SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")
