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
