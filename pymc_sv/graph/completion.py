"""A series with gaps whose own density is a Potential, read as one complete series.

In a VAR a gap is a variable, whose law is the series' own equation. That term is no datum, so the
model leaves it out of the likelihood and has it as a Potential. The steps take the two as one.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

_TAG = "pymc_sv_completes"


def declare_completion(name: str, series: Any, filled: np.ndarray) -> None:
    """Add the log density that an observed series has in its gaps, at the ``filled`` values."""
    data = pm.modelcontext(None).rvs_to_values[series].data
    term = pm.logp(series, pt.constant(filled), warn_rvs=False)[np.isnan(data).nonzero()]
    setattr(pm.Potential(name, term).tag, _TAG, (series.name, data, filled))


def completed(model: pm.Model) -> pm.Model:
    """Return a view of a model, of the same variables and density, without such Potentials."""
    for potential in model.potentials:
        if not hasattr(potential.tag, _TAG):
            continue
        name, data, filled = getattr(potential.tag, _TAG)
        if (series := model.named_vars.get(name)) not in model.observed_RVs:
            continue
        # A copy of the model may have been given other data.
        if not np.array_equal(getattr(model.rvs_to_values[series], "data", ()), data, True):
            continue
        # copy.copy would clone the variables too.
        shared, model = vars(model), object.__new__(type(model))
        vars(model).update(shared)
        model.potentials = [x for x in model.potentials if x is not potential]
        model.rvs_to_values = {**model.rvs_to_values, series: pt.constant(filled)}
    return model
