"""``sample`` and ``fit``."""

import inspect
from difflib import get_close_matches
from typing import Any

import pymc as pm

from pymc_sv._compat import Trace, get_group
from pymc_sv.interrupts import never_lost, raise_if_pressed
from pymc_sv.models.univariate import build_model
from pymc_sv.sampling.sampler import Sampler
from pymc_sv.series import as_frame

MODEL_OPTIONS = tuple(inspect.signature(build_model).parameters)[1:]


def sample(
    model: pm.Model | None = None,
    step: Any = "auto",
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    keep_path: str | int = "auto",
    **kwargs: Any,
) -> Trace:
    """Sample a model's posterior, with a step of this library on each latent path.

    Ctrl-C after the warm-up returns the draws made so far.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model on the context stack.
    step : str, callable or step, default "auto"
        "joint", "mixture", "block", "asis", "single", "nuts" or "nuts-noncentred". "auto" picks
        the fastest exact step for each path, and NUTS where there is none. A callable,
        such as ``lambda h: sv.BlockMH(h, blocks=20)``, is called on each path.
    draws, tune, chains, cores : int
        As in ``pm.sample``, but four chains on all usable cores by default.
    keep_path : {"auto", "all", "summary"} or int, default "auto"
        "all" puts every path draw in the posterior. "summary" keeps each chain's running
        mean and sd in the group ``path_summary``, and the last state as ``h_last``. An
        integer k adds every k-th draw, in ``path_draws``. "auto" is "all" up to 1 GB,
        and then thins or summarises.
    **kwargs
        Passed to ``pm.sample``.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns. Convergence is checked on the parameters and a
        spread of path points.
    """
    if not isinstance(model, pm.Model | None):
        raise TypeError(
            f"Expected a pm.Model, not {type(model).__name__}. For a series of returns use "
            "sv.fit(y) or sv.build_model(y), and pass the number of draws as draws=."
        )
    sampler = Sampler(pm.modelcontext(model), step)
    return sampler.run(
        draws=draws, tune=tune, chains=chains, cores=cores, keep_path=keep_path, **kwargs
    )


def fit(y: Any, **kwargs: Any) -> Trace:
    """Build a ready-made model for the returns ``y``, and sample it.

    Parameters
    ----------
    y : array_like
        A pandas or Polars series, a one-column frame, an array or a list, oldest first.
    **kwargs
        The options of :func:`build_model`, of :func:`sample` and of ``pm.sample``.

    Returns
    -------
    InferenceData or DataTree
        A trace that holds all that forecasts and model choice need.

    Examples
    --------
    >>> idata = sv.fit(sv.datasets.load("sp500"), leverage=True)  # doctest: +SKIP
    """
    if isinstance(y, pm.Model):
        raise TypeError("sv.fit takes a series of returns. For a model use sv.sample(model).")
    if len(getattr(y, "shape", ())) == 2 and min(shape := as_frame(y).shape) > 1:
        raise ValueError(
            f"The returns must be one-dimensional, but have {shape[1]} columns. Pass one column. "
            "For all of them, sv.sample(sv.build_factor_model(frame)) fits a factor model, and "
            "sv.fit_many(frame) fits each."
        )
    model_options, sample_options = split_options(kwargs)
    with never_lost():
        model = build_model(y, **model_options)
    return sample(model, **sample_options)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separate the model's options from the sampler's, and refuse unknown ones."""
    known = {
        *MODEL_OPTIONS,
        "keep_path",
        "nuts",
        "target_accept",
        *inspect.signature(pm.sample).parameters,
    }
    for name in options.keys() - (known - {"model", "kwargs"}):
        close = get_close_matches("random_seed" if name == "seed" else name, known, n=1)
        hint = (
            f"Did you mean {close[0]}=?"
            if close
            else f"The model's options are {', '.join(MODEL_OPTIONS)}."
        )
        raise TypeError(f"Unknown option '{name}'. {hint}")
    return (
        {name: value for name, value in options.items() if name in MODEL_OPTIONS},
        {name: value for name, value in options.items() if name not in MODEL_OPTIONS},
    )


def whole(trace: Trace, draws: int = 1000, chains: int = 4, **_: Any) -> Trace:
    """Return a trace, unless Ctrl-C cut it short: work that rests on it must then stop too."""
    sizes = get_group(trace, "posterior").sizes
    if (made := sizes["chain"] * sizes["draw"]) < draws * chains:
        raise KeyboardInterrupt(f"A fit had made {made} of its {draws * chains} draws.")
    raise_if_pressed()
    return trace
