from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.distributions.returns import Returns
from pymc_sv.distributions.signed_beta import SignedBeta
from pymc_sv.steps.asis import ASIS
from pymc_sv.steps.block import BlockMH, posterior_mode
from pymc_sv.steps.joint import JointSampler
from pymc_sv.steps.mixture import MixtureFFBS
from pymc_sv.analysis.summary import summary
from pymc_sv.data import datasets
from pymc_sv.models.simulation import simulate
from pymc_sv.models.univariate import build_model
from pymc_sv.sampling.compare import compare_samplers
from pymc_sv.sampling.run import fit, sample
from pymc_sv.sampling.weights import resample
from pymc_sv.analysis.evidence import bayes_factors, marginal_likelihood
from pymc_sv.analysis.filtering import filter_volatility, log_likelihood
from pymc_sv.analysis.forecast import forecast
from pymc_sv.analysis.plots.fit import plot_pit, plot_prior_posterior, plot_residuals
from pymc_sv.analysis.plots.samplers import plot_autocorrelation, plot_efficiency, plot_log_weights
from pymc_sv.analysis.plots.series import plot_forecast, plot_volatility
from pymc_sv.analysis.risk import expected_shortfall, value_at_risk
from pymc_sv.analysis.scores import log_scores
from pymc_sv.analysis.traces import load_trace
