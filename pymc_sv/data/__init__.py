"""Files in, and example data."""

from pymc_sv.data import datasets

__all__ = ["datasets"]
