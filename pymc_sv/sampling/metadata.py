"""What ``sv.sample`` records of its model in the posterior's attributes."""

import json
import zlib
from importlib.metadata import version
from typing import Any

import numpy as np

from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import evaluate
from pymc_sv.graph.series import named_log_variance, returns_of
from pymc_sv.models.spec import FORMAT_NAME, FORMAT_VERSION, read_description

# JSON by series: a variable x and numbers a and b if its log variance is a + b x, else null.
LOG_VARIANCES = "pymc_sv_log_variances"
# JSON by term of the log density: its value at a fixed point.
TERMS = "pymc_sv_terms"


def term_values(reading: Reading) -> dict[str, float | None]:
    """Evaluate each term at a point that depends on the names and shapes alone.

    A difference proves that two models differ. Agreement is no proof, and decides nothing.
    """
    point = {}
    for value, shape in reading.value_shapes.items():
        phase = zlib.crc32(value.name.encode()) % 97
        wave = 0.4 + 0.3 * np.sin(phase + np.arange(np.prod(shape, dtype=int))).reshape(shape)
        point[value] = (wave if value.dtype == "float64" else np.round(wave)).astype(value.dtype)
    found: dict[str, float | None] = {}
    for position, (owner, term) in enumerate(reading.log_terms()):
        try:
            total = float(np.sum(evaluate([term], point)[0]))
        except (
            ArithmeticError,
            ValueError,
            IndexError,
            NotImplementedError,
            np.linalg.LinAlgError,
        ):
            total = np.nan
        name = (
            owner.name if owner in reading.laws else f"Potential {position - len(reading.laws) + 1}"
        )
        found[name] = total if np.isfinite(total) else None
    return found


def metadata_of(reading: Reading) -> dict[str, Any]:
    """Return the attributes."""
    log_variances = {x.name: named_log_variance(reading, x) for x in returns_of(reading)}
    found = {FORMAT_NAME: FORMAT_VERSION, "pymc_sv_version": version("pymc_sv")}
    found[LOG_VARIANCES] = json.dumps(log_variances)
    description = read_description(reading.model)
    if description is None or "extended" in description or description.get("mean") == "custom":
        found[TERMS] = json.dumps(term_values(reading))
    return found
