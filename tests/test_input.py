"""Input as people give it, and errors that come before any sampling."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import KEY, Y, assert_same, line_model, start_python
from scipy import stats

import jaxnest as jn
from jaxnest.model import cube_log_likelihood

CUBE = jn.priors.UnitCube(2)


@pytest.mark.parametrize(
    "data", [Y.tolist(), pd.Series(Y, index=range(5, 17)), jnp.array(Y), Y.astype(">f8")]
)
def test_kinds_of_data(line_result, data):
    assert_same(jn.run(KEY, line_model(data)), line_result)


def test_old_style_keys_and_whole_floats():
    old = jn.run(jax.random.PRNGKey(3), line_model(scale=2), num_live=400.0, max_evals=1e6)
    assert_same(old, jn.run(jax.random.key(3), line_model()))


def test_tables_strings_functions_and_a_result_of_shape_one():
    def log_likelihood(u, table, column, combine, power):
        return combine(table[column] ** power * u).reshape(1)

    table = pd.DataFrame({"x": [1, 2], "name": ["a", "b"]})
    model = jn.Model(log_likelihood, CUBE, (table, "x", jnp.sum, 2))
    value = jax.jit(cube_log_likelihood)(model, jnp.array([0.5, 0.25]))
    assert value.shape == () and value == 1.5


def test_parameters_have_the_structure_of_the_prior():
    prior = {"a": (jn.priors.Uniform(0, 2), jn.priors.Transform(lambda u: {"sum": u.sum()}, 2))}
    params = jn.Model(lambda _: 0.0, prior).transform(jnp.array([0.5, 0.1, 0.2]))
    assert params == {"a": (1.0, {"sum": pytest.approx(0.3)})}


def in_place(u):
    u[0] = 2 * u[0]
    return u


@pytest.mark.parametrize(
    ("log_likelihood", "prior", "message"),
    [
        (lambda u: u, CUBE, r"must return a scalar, but returned shape \(2,\)"),
        (lambda u: None, CUBE, "must return a scalar"),
        (lambda u: (u[0], u[1]), CUBE, "must return a scalar"),
        (lambda u: u[0] * 1j, CUBE, "real number"),
        (lambda u: np.sum(np.log(u)), CUBE, "from_numpy"),
        (lambda u: stats.norm.logpdf(u).sum(), CUBE, "from_numpy"),
        (lambda u: math.log(u[0]), CUBE, "jax.numpy"),
        (lambda u: 0.0 if u[0] > 0.5 else -1.0, CUBE, "jnp.where"),
        (jnp.sum, jn.priors.Transform(in_place, 2), "trace the prior transform"),
        (jnp.sum, lambda u: u, r"priors.Transform\(fn, ndim\)"),
        (jnp.sum, {"a": CUBE, "b": "1"}, r"prior\['b'\] is '1'"),
        (jnp.sum, {"a": CUBE, "b": (0, 1)}, r"prior\['b'\] is \(0, 1\).*priors.Uniform"),
        (jnp.sum, {}, "no parameters"),
        (CUBE, jnp.sum, "The order is"),
    ],
)
def test_bad_models(log_likelihood, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.run(KEY, jn.Model(log_likelihood, prior))


@dataclass
class Unhashable(jn.Sampler):
    def propose(self, key, state, live, size):
        return state, jn.Proposal(live.points)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nlive": 400}, "Unknown option 'nlive'. Did you mean 'num_live'"),
        ({"num_live": 3}, "too few live points"),
        ({"num_live": 50.5}, "whole number"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"target_error": -1}, "target_error must be positive"),
        ({"target_error": 0.1, "refine": False}, "final importance phase"),
        ({"max_evals": 100}, "max_evals must be .* at least 464"),
        ({"max_evals": 1e12}, "at most 2,000,000,000"),
        ({"max_samples": 500}, "max_samples"),
        ({"batch_size": 0}, "batch_size"),
        ({"devices": 2}, "jax.devices"),
        ({"sampler": "radfriends"}, "must be a jaxnest.Sampler"),
        ({"sampler": jn.RadFriends}, r"sampler=RadFriends\(\)"),
        ({"sampler": Unhashable()}, "frozen=True"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.run(KEY, line_model(), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.run(0.5, line_model()), "jax.random.key"),
        (lambda: jn.run(jax.random.split(KEY), line_model()), "run_many"),
        (lambda: jn.run(KEY, jnp.sum), "must be a jaxnest.Model"),
        (lambda: jn.Model(jnp.sum, CUBE, args=Y), r"args=\(data,\)"),
        (lambda: jn.Model(jnp.sum, CUBE, (np.ma.masked_less(Y, 1),)), "masked array"),
        (lambda: jn.step(line_model(), line_model()), r"Expected \(state, model\)"),
        (lambda: jn.Metropolis(0), "num_steps"),
        (lambda: jn.run_many(KEY, line_model()), "needs num_runs"),
        (lambda: jn.run_many(KEY, line_model(), in_axes=(0,)), "each of the model's 2 args"),
        (lambda: jn.run_many(KEY, line_model(), in_axes=0), r"args\[1\]"),
        (lambda: jn.run_many(KEY, line_model(), 5, in_axes=(0, None)), "one positive number"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_data_that_float32_would_spoil_gets_a_warning(float32):
    with pytest.raises(jn.RunWarning, match=r"float32 changes args\[0\] by up to 0.1"):
        jn.run(KEY, line_model(2_450_000 + Y))


def heavy(u):
    return jnp.sort(jnp.outer(wave := jnp.sin(u[0] * jnp.arange(2_000_000)), wave))[:, 1000].sum()


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jn.run(KEY, line_model(), num_live=2_000_000), "Lower num_live"),
        (lambda: jn.run_many(KEY, line_model(), 10**9), "on parts"),
        (lambda: jn.run(KEY, jn.Model(heavy, CUBE)), "batch_size"),
    ],
)
def test_what_cannot_fit_is_refused(call, remedy):
    with pytest.raises(MemoryError, match=rf"would need about [\d,.]+ GB.*{remedy}"):
        call()


def test_importing_changes_no_setting_and_loads_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxnest
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "numpyro", "arviz", "anesthetic", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # fails once a backend has started
"""
    with start_python(code, JAX_ENABLE_X64="0") as process:
        assert process.wait() == 0
