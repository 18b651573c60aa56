"""The best NUTS found for these models: NumPyro on the non-centred form, with the same priors."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

numpyro.enable_x64()


def model(y: jax.Array, leverage: bool) -> None:
    """Declare the model in terms of the path's innovations."""
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    phi = 2 * numpyro.sample("phi", dist.Beta(20, 1.5)) - 1
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    noise = numpyro.sample("noise", dist.Normal(0, 1).expand(y.shape))
    shocks = sigma * noise.at[0].divide(jnp.sqrt(1 - phi**2))
    _, deviations = jax.lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, shocks)
    volatility = jnp.exp((mu + deviations) / 2)
    if not leverage:
        numpyro.sample("y", dist.Normal(0, volatility), obs=y)
        return
    rho = 2 * numpyro.sample("rho", dist.Beta(4, 4)) - 1
    rhos = jnp.full(y.shape, rho).at[-1].set(0.0)
    location = volatility * rhos * jnp.roll(noise, -1)
    numpyro.sample("y", dist.Normal(location, volatility * jnp.sqrt(1 - rhos**2)), obs=y)


def run(y: np.ndarray, leverage: bool, tune: int, draws: int) -> tuple[dict[str, np.ndarray], float]:
    """Return one chain's parameter draws, and its seconds with warm-up but without compilation."""
    compile_seconds = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compile_seconds.append(seconds * ("backend_compile" in event or "to_mlir" in event))
    )
    mcmc = MCMC(NUTS(model), num_warmup=tune, num_samples=draws, progress_bar=False)
    start = time.perf_counter()
    mcmc.run(jax.random.PRNGKey(1), jnp.asarray(y), leverage)
    samples = {name: np.asarray(values)[None] for name, values in mcmc.get_samples().items()}
    seconds = time.perf_counter() - start - sum(compile_seconds)
    jax.monitoring.clear_event_listeners()
    del samples["noise"]
    return samples, seconds
