"""The best NUTS found for these models: NumPyro on the non-centred form, with the same priors."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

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


def run(
    declare: Any, arguments: tuple[Any, ...], tune: int, draws: int, seed: int
) -> tuple[dict[str, np.ndarray], float]:
    """Return the parameters' draws, and the seconds with warm-up but without compilation."""
    start, potential, _, _ = initialize_model(
        jax.random.PRNGKey(2 * seed), declare, model_args=arguments
    )
    initialise, advance = hmc(potential, algo="NUTS")
    state = initialise(start, num_warmup=tune, rng_key=jax.random.PRNGKey(2 * seed + 1))

    def one_draw(state: Any, _: None) -> tuple[Any, dict[str, jax.Array]]:
        state = advance(state)
        return state, state.z

    # Compiling the whole chain ahead of time keeps compilation out of the clock.
    chain = jax.jit(lambda state: jax.lax.scan(one_draw, state, length=tune + draws)[1])
    compiled = chain.lower(state).compile()
    began = time.perf_counter()
    values = jax.block_until_ready(compiled(state))
    seconds = time.perf_counter() - began
    # Bulk effective sizes use ranks, so the unconstrained scale gives the same figures.
    return {
        name: np.asarray(x[None, tune:]) for name, x in values.items() if "noise" not in name
    }, seconds


def correlated_walks(y: jax.Array) -> None:
    """Declare walks with correlated steps, in terms of their standard normal shocks."""
    sds = numpyro.sample("sds", dist.HalfNormal(0.5).expand(y.shape[1:]))
    root = sds[:, None] * numpyro.sample("root", dist.LKJCholesky(y.shape[1], 1.0))
    noise = numpyro.sample("noise", dist.Normal(0, 1).expand(y.shape))
    h = jnp.cumsum((noise @ root.T).at[0].set(2 * noise[0]), axis=0)
    numpyro.sample("y", dist.Normal(0, jnp.exp(h / 2)), obs=y)


def trend_inflation(y: jax.Array) -> None:
    """Declare Stock and Watson's model non-centred, with the trend filtered out by hand."""

    def walk(name: str, n: int) -> jax.Array:
        sd = numpyro.sample(f"{name}_sd", dist.HalfNormal(0.5))
        noise = numpyro.sample(f"{name}_noise", dist.Normal(0, 1).expand([n]))
        return jnp.cumsum(noise * jnp.full(n, sd).at[0].set(2.0))

    def step(state: Any, row: Any) -> tuple[Any, jax.Array]:
        (mean, variance), (value, noise, shock) = state, row
        total, error = variance + noise, value - mean
        later = mean + variance / total * error, variance * noise / total + shock
        return later, -0.5 * (jnp.log(total) + error**2 / total)

    rows = y, jnp.exp(walk("h", len(y))), jnp.exp(jnp.append(walk("g", len(y) - 1), 0.0))
    numpyro.factor("y", jax.lax.scan(step, (0.0, 100.0), rows)[1].sum())
