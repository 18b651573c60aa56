"""Check our posteriors for Tsay's examples 12.3, 12.4 and 12.6 by methods that share no code."""

from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import pymc_sv as sv
from benchmarks.common import publish, table
from benchmarks.replication import fit, monthly_models
from pymc_sv._compat import effective_size

numpyro.enable_x64()
SWITCHING = ("premium", "omega", "persistence", "reaction", "switch")
# Table 12.5, in that order and by state.
PRINTED = np.array([[0.111, 0.247], [2.07, 2.74], [0.844, 0.869], [0.033, 0.068], [0.089, 0.112]])


def volatility(name: str, n: int, slope: float) -> jax.Array:
    """Return a variance path under Tsay's priors, from standard shocks."""
    intercept = numpyro.sample(f"intercept{name}", dist.Normal(0, 0.5))
    phi = numpyro.sample(f"phi{name}", dist.TruncatedNormal(slope, 0.2, low=-1, high=1))
    sigma = numpyro.sample(f"sigma2{name}", dist.InverseGamma(5, 0.5)) ** 0.5
    noise = numpyro.sample(f"noise{name}", dist.Normal().expand([n]))
    shocks = sigma * noise.at[0].divide(jnp.sqrt(1 - phi**2))
    deviations = jax.lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, shocks)[1]
    return jnp.exp(intercept / (1 - phi) + deviations)


def one_series(y: np.ndarray) -> None:
    """Declare example 12.3."""
    mean = numpyro.sample("mean", dist.Normal(0, 2))
    numpyro.sample("y", dist.Normal(mean, volatility("", len(y), 0.6) ** 0.5), obs=y)


def two_series(ibm: np.ndarray, index: np.ndarray) -> None:
    """Declare example 12.4, with the independent coefficients q integrated out."""
    mean = numpyro.sample("mean", dist.Normal(0, 2).expand([2]))
    gamma = numpyro.sample("gamma", dist.Normal())
    spread, first = numpyro.sample("sigma2_q", dist.InverseGamma(2.5, 0.5)), ibm - mean[0]
    numpyro.sample("ibm", dist.Normal(mean[0], volatility("_1", len(ibm), 0.7) ** 0.5), obs=ibm)
    variance = volatility("_2", len(ibm), 0.7) + spread * first**2
    numpyro.sample("sp500", dist.Normal(mean[1] + gamma * first, variance**0.5), obs=index)


def nuts(declare: Any, *data: np.ndarray) -> dict[str, np.ndarray]:
    """Return NumPyro's draws of the parameters."""
    kernel = numpyro.infer.NUTS(declare, target_accept_prob=0.9)
    run = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=5000, progress_bar=False)
    run.run(jax.random.PRNGKey(0), *data)
    found = run.get_samples(group_by_chain=True)
    return {name: np.asarray(x) for name, x in found.items() if "noise" not in name}


@numba.njit
def switching_likelihood(y: np.ndarray, table: np.ndarray, count: int, rng: Any) -> float:
    """Estimate the likelihood without bias, by a particle filter that tries both next states."""
    state, variance, square = np.zeros(count, np.int64), np.ones(count), np.zeros(count)
    children, total, first = np.empty((3, 2 * count)), 0.0, y.var() * y.size / (y.size - 1)
    for t in range(y.size):
        for i in range(2 * count):
            new, parent = i // count, i % count
            v = table[1, new] + table[2, new] * variance[parent] + table[3, new] * square[parent]
            v, leaves = v if t else first, table[4, state[parent]] if t else 0.5
            error = (y[t] - table[0, new] * np.sqrt(v)) ** 2
            chance = leaves if new != state[parent] else 1 - leaves
            children[0, i] = chance * np.exp(-0.5 * error / v) / np.sqrt(v)
            children[1, i], children[2, i] = v, error
        mass = children[0].sum()
        total += np.log(mass / count)
        i, reached, place = 0, children[0, 0], rng.random() * mass / count
        for j in range(count):
            while reached < place and i < 2 * count - 1:
                i += 1
                reached += children[0, i]
            state[j], variance[j], square[j] = i // count, children[1, i], children[2, i]
            place += mass / count
    return total


def particle_marginal(y: np.ndarray, spread: np.ndarray, steps: int) -> dict[str, np.ndarray]:
    """Run a random walk on the particle filter's likelihood, from the book's values."""
    rng, root = np.random.default_rng(0), 0.55 * np.linalg.cholesky(spread)

    def log_posterior(x: np.ndarray) -> float:
        premium, omega, persistence, reaction, switch = x
        inside = (x[1:] > 0).all() and (omega < y.var(ddof=1) / 10).all() and (reaction < 0.5).all()
        if not (inside and premium[0] <= premium[1] and (persistence + reaction < 1).all()):
            return -np.inf
        prior = stats.norm.logpdf(premium, [0.3, 1.3], 0.3) + stats.beta.logpdf(switch, 5, 95)
        return prior.sum() + switching_likelihood(y, x, 60, rng)

    x, value, kept = PRINTED, log_posterior(PRINTED), []
    for _ in range(steps):
        new = x + (root @ rng.standard_normal(x.size)).reshape(x.shape)
        if rng.random() < 0.2:
            # The second mode has the states the other way round, under the same premiums.
            new = np.vstack([x[:1], x[1:, ::-1]])
        if np.log(rng.random()) < (new_value := log_posterior(new)) - value:
            x, value = new, new_value
        kept.append(x)
    draws = np.array(kept[steps // 20 :])[None]
    return {name: draws[:, :, i] for i, name in enumerate(SWITCHING)}


def compared(example: str, method: str, trace: Any, check: dict[str, np.ndarray]) -> dict[str, str]:
    """Return the widest gap between two sets of means, in posterior sds and in standard errors."""
    gaps = []
    for name, theirs in check.items():
        pairs = (x.reshape(*x.shape[:2], -1) for x in (trace.posterior[name].values, theirs))
        for pair in zip(*(np.moveaxis(x, 2, 0) for x in pairs), strict=True):
            gap = abs(pair[0].mean() - pair[1].mean())
            error = np.hypot(*(x.std() / np.sqrt(effective_size(x)) for x in pair))
            gaps.append((gap / pair[0].std(), gap / error))
    in_sds, in_errors = np.max(gaps, axis=0)
    cells = {"Example": example, "Checked by": method, "Parameters": str(len(gaps))}
    return cells | {"Widest gap, in sds": f"{in_sds:.2f}", "In standard errors": f"{in_errors:.1f}"}


def main() -> None:
    """Run the three checks."""
    (one, two), y = monthly_models(), table("tsay_ge")["ret"].to_numpy()
    index, pair = table("tsay_sp500")["ret"].to_numpy(), table("tsay_ibm").to_numpy().T
    rows = [
        compared("12.3", "NumPyro's NUTS", fit(one), nuts(one_series, index)),
        compared("12.4", "NumPyro's NUTS", fit(two), nuts(two_series, *pair)),
    ]
    trace = fit(sv.build_switching_model(y), draws=2000)
    ours = np.hstack([trace.posterior[name].values.reshape(-1, 2) for name in SWITCHING])
    check = particle_marginal(y, np.cov(ours.T), 100_000)
    rows.append(compared("12.6", "particle marginal Metropolis-Hastings", trace, check))
    publish("replication.md", "checks", rows)


if __name__ == "__main__":
    main()
