"""Models with closed forms, and samplers that are exact or wrong on purpose.

Tests share these functions, so that they also share the compiled runs. The statistical bounds are
at about 1e-4, and hold for almost any seed: set JAXNEST_TEST_SEED to try another.
"""

import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxnest as jn
from jaxnest.core.state import phase

SEED = int(os.environ.get("JAXNEST_TEST_SEED", "0"))
KEY = jax.random.key(SEED)
UNLIKELY = 1e-4
X = np.linspace(0, 2, 12)
DESIGN = np.stack([np.ones_like(X), X], axis=1)
NOISE = 0.3
Y = 0.5 + 1.5 * X + NOISE * np.random.default_rng(0).normal(size=len(X))


def line_log_likelihood(params, y, offset):
    mean = params["intercept"] + params["slope"] * jnp.linspace(0, 2, len(y))
    return jnp.sum(jax.scipy.stats.norm.logpdf(y, mean, NOISE)) + offset


def line_model(y=Y, scale=2.0, offset=0.0):
    prior = {"intercept": jn.priors.Normal(0.0, scale), "slope": jn.priors.Normal(0.0, scale)}
    return jn.Model(line_log_likelihood, prior, args=(y, offset))


def line_log_z(y=Y, scale=2.0):
    covariance = scale**2 * DESIGN @ DESIGN.T + NOISE**2 * np.eye(len(X))
    return jax.scipy.stats.multivariate_normal.logpdf(y, np.zeros(len(X)), covariance)


def line_posterior(y=Y, scale=2.0):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / NOISE**2 + np.eye(2) / scale**2)
    return covariance @ DESIGN.T @ y / NOISE**2, covariance


def ridges(u):
    """Three thin arcs in six dimensions, which no mixture fits."""
    along, across = (20 * (u - 0.5)).reshape(2, 3)
    return -jnp.sum(along**2 / 2 + 200 * (across - along**2 / 2 + 2) ** 2)


RIDGES = jn.Model(ridges, jn.priors.UnitCube(6))
RIDGES_LOG_Z = 3 * np.log(np.pi / 10 / 400)


def last_state(model, **options):
    state = jn.init(KEY, model, **options)
    while not state.done:
        state = jn.step(state, model)
    return state


def state_at(wanted, model, **options):
    state = jn.init(KEY, model, **options)
    while phase(state) != wanted:
        state = jn.step(state, model)
    return state


def assert_right(result, log_z, most_error=0.5, slack=0.0):
    assert np.all(result.converged), result.message
    assert np.all(result.log_z_err < most_error)
    miss = np.abs(np.asarray(result.log_z, float) - log_z)
    assert np.all(miss <= 4.5 * result.log_z_err + slack), (miss, result.log_z_err)


def assert_calibrated(estimates, errors, truth):
    """Mean and spread of the z-scores, with room for a bias of 0.3 and a spread 15% off."""
    z = (np.asarray(estimates, float) - truth) / np.asarray(errors)
    assert abs(z.mean()) < 0.3 + 4 / np.sqrt(len(z)), z.mean()
    low, high = np.sqrt(stats.chi2.ppf([UNLIKELY, 1 - UNLIKELY], len(z) - 1) / (len(z) - 1))
    assert low / 1.15 < z.std(ddof=1) < high * 1.15, z.std()


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second)):
        np.testing.assert_array_equal(a, b, strict=True)


@dataclass(frozen=True)
class BoxSampler(jn.Sampler):
    """Exact on the contours of `Pyramid(ndim, slope=1)`, or too small by `share` of the volume."""

    share: float = 1.0
    states_volume: bool = False

    def propose(self, key, state, live, size):
        ndim = live.points.shape[1]
        half = -live.threshold * self.share ** (1 / ndim)
        points = 0.5 + half * jax.random.uniform(key, (size, ndim), minval=-1)
        log_volume = ndim * jnp.log(2 * half) if self.states_volume else jnp.nan
        return state, jn.Proposal(points, log_volume=log_volume)


@dataclass(frozen=True)
class CountingSampler(jn.Rejection):
    """A user's sampler with a state of its own."""

    def init(self, key, live, size):
        return {"rounds": jnp.int32(0), "centre": live.points[0]}

    def prepare(self, key, state, live):
        return {"rounds": state["rounds"] + 1, "centre": live.points.mean(axis=0)}


def numpy_line(params, y):
    return -0.5 * np.sum(((y - DESIGN @ params) / NOISE) ** 2 + np.log(2 * np.pi * NOISE**2))


def numpy_line_prior(u):
    return 2 * special.ndtri(u)


def numpy_line_model(y=Y, **options):
    return jn.from_numpy(numpy_line, numpy_line_prior, 2, args=(y,), **options)


def sharp_share_model(centre=0.2):
    """A beta prior, and a likelihood that feels the last digits of its quantiles."""
    prior = {"share": jn.priors.Beta(50.0, 200.0)}
    return jn.Model(lambda p: jax.scipy.stats.norm.logpdf(p["share"], centre, 1e-3), prior)


SAVED_KEY = jax.random.key(7)
SMALL = {"num_live": 40, "max_samples": 900}
# The checkpoints in fixtures/: float64 or not, the model, the options, and the budget that ran out.
SAVED_RUNS = {
    "final-phase": (True, line_model(), {**SMALL, "target_error": 0.01}, 3000),
    "walk": (False, line_model(), {**SMALL, "sampler": jn.Slice()}, 3000),
    "numpy": (False, numpy_line_model(), {"num_live": 30}, 600),
    "own-sampler": (True, line_model(), {**SMALL, "sampler": CountingSampler()}, 2000),
}


@contextmanager
def compilations():
    """A list that receives the name of each program that is compiled or read from the disk."""
    names = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def start_python(code, *args, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)],
        cwd=Path(__file__).parent,
        env=os.environ | {"JAX_ENABLE_X64": "1"} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )
