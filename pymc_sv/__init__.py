"""Exact and fast samplers for Bayesian stochastic volatility models in PyMC.

The names in ``__all__`` are the public interface. The modules behind them are not.
"""

from importlib.metadata import version as _version

from pymc_sv.analysis.covariances import covariances
from pymc_sv.analysis.evidence import bayes_factors, marginal_likelihood
from pymc_sv.analysis.filtering import filter_volatility, log_likelihood
from pymc_sv.analysis.forecast import forecast
from pymc_sv.analysis.plots.fit import plot_pit, plot_prior_posterior, plot_residuals
from pymc_sv.analysis.plots.samplers import plot_autocorrelation, plot_efficiency, plot_log_weights
from pymc_sv.analysis.plots.series import plot_correlations, plot_forecast, plot_volatility
from pymc_sv.analysis.risk import expected_shortfall, value_at_risk
from pymc_sv.analysis.scores import log_scores
from pymc_sv.analysis.summary import summary
from pymc_sv.analysis.traces import load_trace
from pymc_sv.analysis.volatility import volatility
from pymc_sv.batch.backtest import backtest
from pymc_sv.batch.many import fit_many
from pymc_sv.data import datasets
from pymc_sv.data.reader import read_returns
from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.distributions.recursion import DynamicCoefficients, Superposition
from pymc_sv.distributions.returns import Returns
from pymc_sv.distributions.signed_beta import SignedBeta
from pymc_sv.distributions.state_dependent import StateDependentVolatility
from pymc_sv.distributions.switching import Regimes, SwitchingGarch
from pymc_sv.models.autoregression import build_ar_model, simulate_ar
from pymc_sv.models.cholesky import build_cholesky_model, simulate_cholesky
from pymc_sv.models.simulation import simulate
from pymc_sv.models.switching import build_switching_model, simulate_switching
from pymc_sv.models.univariate import build_model
from pymc_sv.sampling.compare import compare_samplers
from pymc_sv.sampling.run import fit, sample
from pymc_sv.sampling.weights import resample
from pymc_sv.steps.asis import ASIS
from pymc_sv.steps.block import BlockMH, posterior_mode
from pymc_sv.steps.coefficients import CoefficientFFBS
from pymc_sv.steps.griddy import GriddyGibbs
from pymc_sv.steps.indicators import IndicatorGibbs
from pymc_sv.steps.joint import JointSampler
from pymc_sv.steps.mixture import MixtureFFBS
from pymc_sv.steps.regimes import RegimeSampler
from pymc_sv.steps.single import SingleMove

__version__ = _version("pymc_sv")

__all__ = [
    "ASIS",
    "BlockMH",
    "CoefficientFFBS",
    "DynamicCoefficients",
    "GriddyGibbs",
    "IndicatorGibbs",
    "JointSampler",
    "LogVolatility",
    "MixtureFFBS",
    "RegimeSampler",
    "Regimes",
    "Returns",
    "SignedBeta",
    "SingleMove",
    "StateDependentVolatility",
    "Superposition",
    "SwitchingGarch",
    "backtest",
    "bayes_factors",
    "build_ar_model",
    "build_cholesky_model",
    "build_model",
    "build_switching_model",
    "compare_samplers",
    "covariances",
    "datasets",
    "expected_shortfall",
    "filter_volatility",
    "fit",
    "fit_many",
    "forecast",
    "load_trace",
    "log_likelihood",
    "log_scores",
    "marginal_likelihood",
    "plot_autocorrelation",
    "plot_correlations",
    "plot_efficiency",
    "plot_forecast",
    "plot_log_weights",
    "plot_pit",
    "plot_prior_posterior",
    "plot_residuals",
    "plot_volatility",
    "posterior_mode",
    "read_returns",
    "resample",
    "sample",
    "simulate",
    "simulate_ar",
    "simulate_cholesky",
    "simulate_switching",
    "summary",
    "value_at_risk",
    "volatility",
]
