"""Exact and fast samplers for Bayesian stochastic volatility models in PyMC.

The names in ``__all__`` are the public interface. The modules behind them are not.
``__init__.pyi`` lists them, and each loads on first use.
"""

from importlib.metadata import version as _version

from lazy_loader import attach_stub as _attach_stub

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
__version__ = _version("pymc_sv")
