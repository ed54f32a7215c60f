import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Y, line_log_z, line_model
from jax.scipy.stats import norm

import jaxnest as jn

OPTIONS = {"sampler": jn.RadFriends(), "num_live": 100, "max_evals": 10**5}
NOISE = 0.5
DATA = np.random.default_rng(0).normal(0, np.hypot(1.5, NOISE), 200)


def log_likelihood(mean, y):
    # Undefined far from the posterior, where both the value and the gradient are NaN.
    return norm.logpdf(y, mean, NOISE) + 0 * jnp.sqrt(9 - (y - mean) ** 2)


@jax.jit
def values_and_gradients(key, data, scale):
    def log_z(key, y, scale):
        model = jn.Model(log_likelihood, jn.priors.Normal(0.0, scale), (y,))
        return jn.log_evidence(key, model, **OPTIONS)

    each = jax.vmap(jax.value_and_grad(log_z, (1, 2)), (0, 0, None))
    return each(jax.random.split(key, len(data)), data, scale)


def test_values_and_gradients_match_closed_forms():
    exact = jax.value_and_grad(lambda y, s: norm.logpdf(y, 0, jnp.hypot(s, NOISE)), (0, 1))
    expected = jax.vmap(exact, (0, None))(DATA, 2.0)
    found = values_and_gradients(KEY, DATA, 2.0)
    for ours, truth in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        misses = ours - truth
        assert misses.std() < 0.12 and misses.std() < truth.std() / 3
        assert abs(misses.mean()) < 0.01 + 4.5 * misses.std() / 200**0.5


@pytest.mark.slow
def test_gradient_ascent_finds_the_best_hyperparameter():
    scale = 3.0
    for key in jax.random.split(KEY, 10):
        scale += 0.6 * scale**2 * float(values_and_gradients(key, DATA, scale)[1][1].mean())
    assert scale == pytest.approx(np.sqrt(np.mean(DATA**2) - NOISE**2), abs=0.06)


def test_a_run_that_did_not_converge_gives_nan():
    values, (slopes, _) = values_and_gradients(KEY, np.append(DATA[:-1], 1e3), 2.0)
    assert np.isnan([values[-1], slopes[-1]]).all()
    assert np.isfinite([values[:-1], slopes[:-1]]).all()


def test_plain_grad_with_the_default_sampler(line_result):
    value, gradient = jax.value_and_grad(lambda y: jn.log_evidence(KEY, line_model(y)))(Y)
    assert value == pytest.approx(float(line_result.log_z))
    np.testing.assert_allclose(gradient, jax.grad(line_log_z)(Y), atol=0.2)


@pytest.mark.filterwarnings("ignore:The check of")
def test_second_derivative_through_a_closure():
    def log_z(y):
        model = jn.Model(lambda mean: norm.logpdf(y, mean, 1.0), jn.priors.Normal(0.0, 1.0))
        return jn.log_evidence(KEY, model, sampler=jn.Rejection(), num_live=1000)

    assert jax.grad(jax.grad(log_z))(0.7) == pytest.approx(-0.5, abs=0.05)


def test_differentiating_a_run_points_to_log_evidence():
    def log_z(y):
        return jn.run(KEY, line_model(y)).log_z

    with pytest.raises(TypeError, match="log_evidence"):
        jax.jit(jax.grad(log_z))(Y)
