"""Other nested samplers behind one interface, each called the way that suits it.

A runner takes a problem and returns a function from a seed to an `Outcome`. Every peer integrates
over the unit cube, and stops when the live points hold 1% of Z where it has such a setting.
"""

import logging
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnest as jn
from jaxnest.problems import Problem

NUM_LIVE = 400
TOLERANCE = 0.01


class Outcome(NamedTuple):
    log_z: float
    error: float
    num_evals: float


Runner = Callable[[int], Outcome]


def identity(u: Any) -> Any:
    return u


def runner_of(model: jn.Model, **options: Any) -> Runner:
    def run(seed: int) -> Outcome:
        result = jn.run(jax.random.key(seed), model, **options)
        return Outcome(float(result.log_z), float(result.log_z_err), int(result.num_evals))

    return run


def jaxnest(problem: Problem, **options: Any) -> Runner:
    return runner_of(problem.model, **options)


def from_numpy(problem: Problem) -> Runner:
    return runner_of(jn.from_numpy(problem.log_likelihood, identity, problem.ndim, vectorized=True))


def blackjax_kernel(log_likelihood: Callable[[Any], Any], ndim: int, num_delete: int) -> Any:
    import blackjax as library

    def log_prior(u: Any) -> Any:
        return jnp.where(jnp.all((u > 0) & (u < 1)), 0.0, -jnp.inf)

    return library.nss(
        log_prior, log_likelihood, num_inner_steps=max(5, 2 * ndim), num_delete=num_delete
    )


def blackjax(problem: Problem) -> Runner:
    """The whole loop in one jit. It keeps no samples, and does not count its evaluations."""
    kernel = blackjax_kernel(problem.log_likelihood, problem.ndim, num_delete=100)

    def unfinished(carry: Any) -> Any:
        sums = carry[1].integrator
        return sums.logZ_live - jnp.logaddexp(sums.logZ, sums.logZ_live) > math.log(TOLERANCE)

    def advance(carry: Any) -> Any:
        key, step_key = jax.random.split(carry[0])
        return key, kernel.step(step_key, carry[1])[0]

    @jax.jit
    def log_z(key: Any) -> Any:
        key, start_key = jax.random.split(key)
        state = kernel.init(jax.random.uniform(start_key, (NUM_LIVE, problem.ndim)))
        sums = jax.lax.while_loop(unfinished, advance, (key, state))[1].integrator
        return jnp.logaddexp(sums.logZ, sums.logZ_live)

    return lambda seed: Outcome(float(log_z(jax.random.key(seed))), math.nan, math.nan)


def jaxns(problem: Problem) -> Runner:
    """On its defaults."""
    from jaxns.core import NestedSampler
    from jaxns.model import Model
    from jaxns.priors import Prior
    from tensorflow_probability.substrates import jax as tfp

    logging.disable(logging.INFO)

    def prior_model() -> Any:
        cube = tfp.distributions.Uniform(jnp.zeros(problem.ndim), jnp.ones(problem.ndim))
        return problem.log_likelihood(Prior(cube, name="u").realise())

    sampler = NestedSampler(model=Model(prior_model=prior_model))

    def run(seed: int) -> Outcome:
        result = sampler.run(key=jax.random.PRNGKey(seed)).to_result()
        evals = int(result.total_num_likelihood_evaluations)
        return Outcome(float(result.log_Z_mean), float(result.log_Z_uncert), evals)

    return run


def ultranest(problem: Problem) -> Runner:
    """Vectorised; with its population slice sampler from ten dimensions on."""
    from ultranest import ReactiveNestedSampler, popstepsampler

    logging.disable(logging.INFO)

    def run(seed: int) -> Outcome:
        np.random.seed(seed)
        names = [f"u{i}" for i in range(problem.ndim)]
        sampler = ReactiveNestedSampler(names, problem.log_likelihood, np.copy, vectorized=True)
        if problem.ndim >= 10:
            sampler.stepsampler = popstepsampler.PopulationSimpleSliceSampler(
                popsize=100,
                nsteps=2 * problem.ndim,
                generate_direction=popstepsampler.generate_mixture_random_direction,
            )
        result = sampler.run(
            min_num_live_points=NUM_LIVE,
            frac_remain=TOLERANCE,
            show_status=False,
            viz_callback=False,
        )
        return Outcome(result["logz"], result["logzerr"], result["ncall"])

    return run


def dynesty_run(
    log_likelihood: Callable[[Any], Any],
    ndim: int,
    seed: int,
    limits: dict[str, Any],
    **options: Any,
) -> Any:
    import dynesty as library

    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        sampler = library.NestedSampler(
            log_likelihood, identity, ndim, nlive=NUM_LIVE, rstate=rng, **options
        )
        sampler.run_nested(print_progress=False, **limits)
    return sampler.results


def dynesty(problem: Problem, **options: Any) -> Runner:
    """On its defaults, unless `options` say otherwise."""

    def run(seed: int) -> Outcome:
        result = dynesty_run(
            problem.log_likelihood, problem.ndim, seed, {"dlogz": TOLERANCE}, **options
        )
        return Outcome(result.logz[-1], result.logzerr[-1], int(np.sum(result.ncall)))

    return run


def nautilus(problem: Problem) -> Runner:
    """Vectorised, on its defaults."""
    from nautilus import Sampler

    def run(seed: int) -> Outcome:
        sampler = Sampler(
            identity, problem.log_likelihood, problem.ndim, vectorized=True, seed=seed
        )
        sampler.run()
        return Outcome(sampler.log_z, sampler.n_eff**-0.5, sampler.n_like)

    return run


def pocomc(problem: Problem) -> Runner:
    """Vectorised, on its defaults."""
    import pocomc as library
    from scipy import stats

    def run(seed: int) -> Outcome:
        prior = library.Prior([stats.uniform()] * problem.ndim)
        sampler = library.Sampler(prior, problem.log_likelihood, vectorize=True, random_state=seed)
        sampler.run(progress=False)
        return Outcome(*sampler.evidence(), sampler.calls)

    return run
