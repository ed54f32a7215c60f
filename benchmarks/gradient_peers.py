"""Peers for many dimensions. Each takes a model, and maps a seed to ln Z and the evaluations."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.model import cube_log_likelihood
from jaxnest.model.evaluation import trace_model
from jaxnest.numerics.normal import to_unit

Runner = Callable[[int], tuple[Any, Any]]
NUM_PARTICLES, NUM_CHAINS, NUM_DRAWS = 2000, 4, 2000


def in_normal_space(model: jn.Model) -> Callable[[Any], Any]:
    traced = trace_model(model)
    uniform = tuple(not flag for flag in traced.prior.normal)
    return lambda z: traced.at_point(to_unit(z, uniform), is_native=True)[0]


def log_prior(z: Any) -> Any:
    return norm.logpdf(z).sum()


def nested_slices(model: jn.Model) -> Runner:
    """BlackJAX's NSS, as in `peers`."""
    problem = jn.problems.Problem("", model.ndim, lambda u: cube_log_likelihood(model, u), math.nan)
    run = peers.blackjax(problem)
    return lambda seed: (run(seed).log_z, math.nan)


def tempering(model: jn.Model) -> Runner:
    """BlackJAX's adaptive tempered SMC with Hamiltonian moves. As its guide to tuning shows, the
    mass matrix follows the particles, and the step their acceptance.
    """
    import blackjax

    log_likelihood, leaps, moves = in_normal_space(model), 16, 3

    def advance(carry: Any) -> Any:
        key, state, step, log_z, count = carry
        key, step_key = jax.random.split(key)
        parameters = {
            "step_size": step,
            "inverse_mass_matrix": state.particles.var(axis=0),
            "num_integration_steps": leaps,
        }
        state, info = sampler(blackjax.smc.extend_params(parameters)).step(step_key, state)
        step *= jnp.exp(info.update_info.acceptance_rate.mean() - 0.75)
        return key, state, step, log_z + info.log_likelihood_increment, count + 1

    def sampler(parameters: dict[str, Any]) -> Any:
        return blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            parameters,
            blackjax.smc.resampling.systematic,
            target_ess=0.9,
            num_mcmc_steps=moves,
        )

    @jax.jit
    def run(seed: int) -> tuple[Any, Any]:
        key, start_key = jax.random.split(jax.random.key(seed))
        state = sampler({}).init(jax.random.normal(start_key, (NUM_PARTICLES, model.ndim)))
        start = key, state, jnp.asarray(0.1), jnp.zeros(()), 0
        *_, log_z, count = jax.lax.while_loop(lambda c: c[1].tempering_param < 1, advance, start)
        return log_z, count * NUM_PARTICLES * leaps * moves

    return run


def bridge(at_samples: np.ndarray, at_draws: np.ndarray) -> float:
    """Meng and Wong's (1996) iteration, from equally many values of ln p - ln q under each."""
    log_z = np.median(at_samples)
    for _ in range(1000):
        above = special.logsumexp(at_draws - np.logaddexp(at_draws, log_z))
        log_z = above - special.logsumexp(-np.logaddexp(at_samples, log_z))
    return float(log_z)


def nuts_and_bridge(model: jn.Model) -> Runner:
    """NumPyro's NUTS on its defaults. As Gronau and others (2020) advise, half of the samples fit
    a normal distribution, and the other half bridge to it.
    """
    from numpyro.infer import NUTS

    log_likelihood = in_normal_space(model)
    kernel = NUTS(potential_fn=lambda z: -log_likelihood(z) - log_prior(z))
    log_density = jax.jit(jax.vmap(lambda z: log_likelihood(z) + log_prior(z)))

    @jax.jit
    def chain(key: Any) -> tuple[Any, Any]:
        def step(state: Any, _: None) -> Any:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        start_key, key = jax.random.split(key)
        start = jax.random.uniform(start_key, (model.ndim,), minval=-2, maxval=2)
        points, steps = jax.lax.scan(step, kernel.init(key, 1000, start), length=1000 + NUM_DRAWS)[
            1
        ]
        return points[1000:], steps.sum()

    def run(seed: int) -> tuple[Any, Any]:
        chains, steps = zip(*map(chain, jax.random.split(jax.random.key(seed), NUM_CHAINS)))
        fitted, samples = (np.concatenate(half) for half in np.split(np.stack(chains), 2, axis=1))
        q = stats.multivariate_normal(fitted.mean(axis=0), np.cov(fitted.T), seed=seed)
        ratios = (np.asarray(log_density(z)) - q.logpdf(z) for z in (samples, q.rvs(len(samples))))
        return bridge(*ratios), sum(steps)

    return run


PEERS = {"NSS": nested_slices, "SMC": tempering, "NUTS": nuts_and_bridge}
