from pymc_sv.distributions.log_volatility import LogVolatility
from pymc_sv.distributions.returns import Returns
from pymc_sv.distributions.signed_beta import SignedBeta
from pymc_sv.steps.asis import ASIS
from pymc_sv.steps.block import BlockMH, posterior_mode
from pymc_sv.steps.joint import JointSampler
from pymc_sv.steps.mixture import MixtureFFBS
