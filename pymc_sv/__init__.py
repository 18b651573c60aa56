"""Exact and fast samplers for Bayesian stochastic volatility models in PyMC.

The names in ``__all__`` are the public interface. The modules behind them are not.
``__init__.pyi`` lists them, and each loads on first use.
"""

from importlib.metadata import version as _version

from lazy_loader import attach_stub as _attach_stub

from pymc_sv.interrupts import never_lost as _never_lost

_load, __dir__, __all__ = _attach_stub(__name__, __file__)
__version__ = _version("pymc_sv")


def __getattr__(name: str) -> object:
    if name not in __all__:
        return _load(name)
    with _never_lost():
        value = globals()[name] = _load(name)
    return value
