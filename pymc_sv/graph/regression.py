"""Latent variables that enter the mean of one normal series: coefficients, outliers, regimes."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.raise_op import CheckAndRaise

from pymc_sv.graph.affine import AFFINE, degree
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import DataWatch, ModelFunction, total_of
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, depends_on, sources
from pymc_sv.graph.observations import Observation, observation_of
from pymc_sv.graph.roles import variables_behind
from pymc_sv.graph.support import support_of
from pymc_sv.kernels.targets.layout import LOG_PRIOR
from pymc_sv.kernels.targets.target import Posterior


def only_observer(reading: Reading, latents: Sequence[Tensor]) -> Tensor:
    """Return the one observed variable that involves the latent ones; refuse other terms."""
    values = [reading.values[latent] for latent in latents]
    # Only the built terms can tell: a custom logp may use more than its variable's inputs.
    owners = [x for x, term in reading.log_terms(skip=latents) if depends_on(term, values)]
    if len(owners) != 1 or owners[0] not in reading.data:
        raise UnsupportedModelError(
            f"This step needs exactly one observed variable to depend on '{latents[0]}', but the "
            f"terms that do are {[x.name for x in owners]}. Leave '{latents[0]}' to PyMC's steps."
        )
    return owners[0]


def normal_observation(reading: Reading, observed: Tensor) -> list[Tensor]:
    """Return the data, mean and sd of a conditionally normal series, in value variables."""
    observation = observation_of(reading.laws[observed])
    if not observation or observation.given_all is None or observed.ndim != 1:
        raise UnsupportedModelError(
            f"'{observed}' is not one series that is normal given the other variables. Use "
            "pm.Normal, or sv.Returns with normal or log-normal errors."
        )
    data = data_with_gaps(reading, observed, observation)
    return [
        data,
        *(pt.broadcast_to(x, data.shape) for x in reading.in_values(observation.given_all)),
    ]


def data_with_gaps(reading: Reading, observed: Tensor, observation: Observation) -> Tensor:
    """Return a series' data with NaN for what is missing; refuse censored zeros."""
    data = reading.data[observed]
    if observation.zeros == "missing":
        data = pt.switch(pt.eq(data, 0), np.nan, data)
    elif observation.zeros == "censor":
        advice = f"'{observed}' has censored zeros. For this step pass zeros='keep' or 'missing'."
        if not reading.data_values(observed).all():
            raise UnsupportedModelError(advice)
        data = CheckAndRaise(UnsupportedModelError, advice)(data, pt.all(pt.neq(data, 0)))
    return data


class LinearEffect:
    """The proof that a mean is affine in a time-long input, and involves only its recent rows."""

    def __init__(
        self,
        reading: Reading,
        effect: Tensor,
        mean: Tensor,
        unaffected: list[Tensor],
        refusal: str,
        most_lags: int,
        shaped_like: Tensor | None = None,
    ) -> None:
        if degree(mean, [effect]) != AFFINE or effect in sources(unaffected):
            raise UnsupportedModelError(refusal)
        self._reading, self._effect, self._mean = reading, effect, mean
        self._name = (effect if shaped_like is None else shaped_like).name
        self._refusal, self._most_lags, self._watch = refusal, most_lags, DataWatch(reading)

    def lags(self, point: PointType) -> int:
        """Return how far back the mean reaches, under the present data."""
        if self._watch.changed():
            self._watch.forget()
            values = {x: np.asarray(point[x.name]) for x in self._reading.values.values()}
            values[self._effect] = np.asarray(point[self._name])
            (support,) = support_of([self._mean], self._effect, values)
            times = np.arange(len(values[self._effect]))
            if support.first.shape != times.shape or (support.last > times).any():
                raise UnsupportedModelError(self._refusal)
            self._lags = int(np.max(times - support.first, initial=0))
            if self._lags > self._most_lags:
                raise UnsupportedModelError(self._refusal)
            self._watch.changed()
        return self._lags


class OwnParameters(Posterior):
    """The variables behind some expressions, as a target for the parameter updates.

    Theta has the log prior in its usual place, and the expressions from EXTRAS on.
    """

    def __init__(
        self,
        reading: Reading,
        expressions: list[Tensor],
        handled: Sequence[Tensor],
        leave: Sequence[Tensor] = (),
        behind: Sequence[Tensor] = (),
    ) -> None:
        """Skip the terms of ``handled``, and take what is ``behind`` but not behind ``leave``."""
        point = reading.initial_point()
        expressions, left = reading.in_values(expressions), sources(leave)
        wanted = [*expressions, *(reading.values[x] for x in behind)]
        owned = [x for x in variables_behind(reading, wanted, point) if x not in left]
        self.coordinates = Coordinates(owned, point)
        self.default_z = self.coordinates.pack(point)
        prior = total_of([x for _, x in reading.log_terms(handled) if depends_on(x, owned)])
        theta = [pt.zeros(LOG_PRIOR), pt.stack([prior, prior]), *(x.ravel() for x in expressions)]
        self.parameters = ModelFunction(reading, self.coordinates, [pt.concatenate(theta)])
