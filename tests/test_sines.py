"""The sines and cosines that a CPU puts into a likelihood, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnest as jn
from jaxnest.model.evaluation import Spread, trace_model
from jaxnest.numerics import sines

PAIRS = [(sines.sin, np.sin), (sines.cos, np.cos)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("own", "exact"), PAIRS)
def test_they_have_the_last_digit_wherever_floats_resolve_a_radian(own, exact, dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    x = rng.uniform(-1, 1, 200_000) * 2 ** rng.uniform(-30, limits.nmant + 1, 200_000)
    x = x.astype(dtype)
    values, truth = np.asarray(jax.jit(own)(x)), exact(x.astype(float))
    assert values.dtype == dtype and np.abs(values - truth).max() <= 1.5 * limits.eps
    is_small = np.abs(x) < 100
    np.testing.assert_allclose(values[is_small], truth[is_small], rtol=3 * limits.eps)


@pytest.mark.parametrize(("own", "exact"), PAIRS)
def test_special_angles(own, exact):
    x = np.array([0, 1e-300, np.pi / 2, -np.pi, 2 * np.pi, np.inf, -np.inf, np.nan])
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(jax.jit(own)(x), exact(x), rtol=1e-15)
    assert jax.jit(own)(0.0) == exact(0.0)
    assert np.abs(jax.jit(own)(np.geomspace(1e15, 1e308, 1000))).max() <= 1


def test_angles_beyond_all_digits_still_go_evenly_round_the_circle():
    values = jax.jit(sines.sin)(np.random.default_rng(0).uniform(1e8, 1e10, 10**5).astype("f4"))
    shares = np.histogram(np.arcsin(values), 8, (-1.571, 1.571))[0] / len(values)
    np.testing.assert_allclose(shares, 1 / 8, atol=0.01)


def test_they_replace_xla_s_in_loops_and_gradients_but_only_on_a_cpu():
    t = np.linspace(0, 300, 20)

    def log_likelihood(u):
        return jax.lax.fori_loop(0, 3, lambda _, x: x + jnp.sin(x) / 2, u[0] * t).sum()

    model, points = trace_model(jn.Model(log_likelihood, jn.priors.UnitCube(1))), t[1:, None] / 301
    both = jax.jit(lambda u: model.with_gradients(u, Spread()))
    for own, plain in zip(both(points), jax.vmap(jax.value_and_grad(log_likelihood))(points)):
        np.testing.assert_allclose(own, plain, rtol=1e-12)
    for platform in ("cpu", "cuda"):
        text = both.trace(points).lower(lowering_platforms=(platform,)).as_text()
        assert ("stablehlo.sine" in text) == ("stablehlo.cosine" in text) == (platform == "cuda")


def test_a_complex_sine_stays_as_it_is():
    model = jn.Model(lambda u: jnp.sin(u[0] + 1j).real, jn.priors.UnitCube(1))
    values = trace_model(model).log_likelihoods(np.array([[0.3]]), Spread())
    np.testing.assert_allclose(values, np.sin(0.3 + 1j).real)
