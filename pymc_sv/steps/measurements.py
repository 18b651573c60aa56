"""Likelihood terms that are pointwise in the path, evaluated from the model's own graph."""

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_sv.kernels.density import WITH_GRADIENT, WITH_SITES
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.layout import CURVATURE, GRADIENT, SCORE, TERMS
from pymc_sv.steps.coordinates import Coordinates
from pymc_sv.steps.functions import ModelFunction, slope_in_path
from pymc_sv.steps.pointwise import TimeLabels, without_final_sum
from pymc_sv.steps.structure import Structure

# Curvature only shapes proposals, so a difference of gradients will do. That also
# spares a compilation, and serves densities that have no second derivative in PyTensor.
_DIFFERENCE = 1e-4


class Measurements:
    """The terms of :attr:`Structure.measurements`, summed per time point."""

    def __init__(self, structure: Structure, coordinates: Coordinates) -> None:
        model, path = structure.model, structure.path_value
        terms = {name: without_final_sum(term) for name, term in structure.measurements.items()}
        self._labels = [TimeLabels(*item, path, model.value_vars) for item in terms.items()]
        flat = pt.concatenate([term.ravel().astype("float64") for term in terms.values()])
        slope = pt.add(*(slope_in_path(*item, path) for item in terms.items()))
        self._value = ModelFunction(model, coordinates, [flat], path)
        self._value_and_slope = ModelFunction(model, coordinates, [flat, slope], path)
        self._times: np.ndarray | None = None

    def load(self, point: PointType, n: int) -> None:
        """Find the time point of each element, for the present data."""
        times = np.concatenate([labels(point) for labels in self._labels])
        self._times = None if np.array_equal(times, np.arange(n)) else np.maximum(times, 0)

    def bind(self, point: PointType) -> None:
        """Take the other variables from a point."""
        self._value.bind(point)
        self._value_and_slope.bind(point)

    def add_to(self, work: Floats, h: Floats, z: Floats, depth: int) -> float:
        """Add the terms, and their derivatives to the given depth; return their total."""
        if depth < WITH_GRADIENT:
            values = self._value(z, h)
        else:
            values, slope = self._value_and_slope(z, h)
            work[GRADIENT] += slope
            if depth >= WITH_SITES:
                work[SCORE] += slope
                work[CURVATURE] += (
                    slope - self._value_and_slope(z, h + _DIFFERENCE)[1]
                ) / _DIFFERENCE
        work[TERMS] += values if self._times is None else np.bincount(self._times, values, h.size)
        return float(values.sum())
