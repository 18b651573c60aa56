from .analysis.covariances import covariances
from .analysis.evidence import bayes_factors, marginal_likelihood
from .analysis.factors import factor_paths, predictive_log_score, variance_shares
from .analysis.filtering import filter_volatility, log_likelihood
from .analysis.forecast import forecast
from .analysis.plots.backtest import plot_backtest
from .analysis.plots.factors import plot_correlation_matrix, plot_loadings
from .analysis.plots.fit import plot_pit, plot_prior_posterior, plot_residuals
from .analysis.plots.responses import plot_impulse_responses
from .analysis.plots.samplers import plot_autocorrelation, plot_efficiency, plot_log_weights
from .analysis.plots.series import plot_correlations, plot_forecast, plot_volatility
from .analysis.quantiles import forecast_quantiles
from .analysis.responses import impulse_responses
from .analysis.risk import expected_shortfall, value_at_risk
from .analysis.scores import log_scores
from .analysis.summary import summary
from .analysis.traces import load_trace
from .analysis.volatility import volatility
from .batch.backtest import backtest
from .batch.estimator import FactorSVCovariance
from .batch.many import fit_many
from .data import datasets
from .data.ranges import range_variance
from .data.reader import read_frame, read_returns
from .distributions.log_volatilities import LogVolatilities
from .distributions.log_volatility import LogVolatility
from .distributions.recursion import DynamicCoefficients, Superposition
from .distributions.returns import Returns
from .distributions.signed_beta import SignedBeta
from .distributions.state_dependent import StateDependentVolatility
from .distributions.switching import Regimes, SwitchingGarch
from .models.autoregression import build_ar_model, simulate_ar
from .models.cholesky import build_cholesky_model, simulate_cholesky
from .models.factor import build_factor_model
from .models.simulation import simulate
from .models.switching import build_switching_model, simulate_switching
from .models.univariate import build_model
from .models.var import build_var_model
from .sampling.compare import compare_samplers
from .sampling.run import fit, sample
from .sampling.weights import resample
from .steps.asis import ASIS
from .steps.block import BlockMH, posterior_mode
from .steps.coefficients import CoefficientFFBS
from .steps.gaussian import GaussianBlock
from .steps.griddy import GriddyGibbs
from .steps.indicators import IndicatorGibbs
from .steps.joint import JointSampler
from .steps.mixture import MixtureFFBS
from .steps.regimes import RegimeSampler
from .steps.single import SingleMove

__version__: str

__all__ = [
    "ASIS",
    "BlockMH",
    "CoefficientFFBS",
    "DynamicCoefficients",
    "FactorSVCovariance",
    "GaussianBlock",
    "GriddyGibbs",
    "IndicatorGibbs",
    "JointSampler",
    "LogVolatilities",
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
    "build_factor_model",
    "build_model",
    "build_switching_model",
    "build_var_model",
    "compare_samplers",
    "covariances",
    "datasets",
    "expected_shortfall",
    "factor_paths",
    "filter_volatility",
    "fit",
    "fit_many",
    "forecast",
    "forecast_quantiles",
    "impulse_responses",
    "load_trace",
    "log_likelihood",
    "log_scores",
    "marginal_likelihood",
    "plot_autocorrelation",
    "plot_backtest",
    "plot_correlation_matrix",
    "plot_correlations",
    "plot_efficiency",
    "plot_forecast",
    "plot_impulse_responses",
    "plot_loadings",
    "plot_log_weights",
    "plot_pit",
    "plot_prior_posterior",
    "plot_residuals",
    "plot_volatility",
    "posterior_mode",
    "predictive_log_score",
    "range_variance",
    "read_frame",
    "read_returns",
    "resample",
    "sample",
    "simulate",
    "simulate_ar",
    "simulate_cholesky",
    "simulate_switching",
    "summary",
    "value_at_risk",
    "variance_shares",
    "volatility",
]
