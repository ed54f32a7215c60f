"""Angles of which the data fix only sums and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, assert_calibrated, assert_right, assert_same, last_state
from scipy import special

import jaxnest as jn
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.torus import closed_up, cut_open, fit_seam

PERIODIC = (True, False, True, True, True)
fitted_seam = jax.jit(lambda points: fit_seam(points, PERIODIC))
SHARPNESS = 3000.0


def bands(angles):
    a, b, c, d = angles
    return SHARPNESS * (jnp.cos(a + b - 1) + jnp.cos(c - 2 * d) - 2)


BANDS = jn.Model(bands, jn.priors.Uniform(0, [2 * np.pi] * 4, periodic=True))
BANDS_LOG_Z = 2 * np.log(special.i0e(SHARPNESS))


def chained_angles():
    """The first is free, and each of the others follows the one before it."""
    rng = np.random.default_rng(0)
    (first, plain), noise = rng.uniform(size=(2, 512)), 0.01 * rng.normal(size=(3, 512))
    second = 0.3 - first + noise[0]
    third = 2 * second + noise[1]
    return np.stack([first, plain, second, third, third + 0.9 + noise[2]], axis=1) % 1


def test_a_chain_of_angles_is_left_with_one_that_is_free():
    points = chained_angles()
    opened = cut_open(points, fitted_seam(points), PERIODIC)
    np.testing.assert_array_equal(opened[:, 1], points[:, 1])
    assert np.sum(opened.std(axis=0) < 0.05) == 3


def test_a_sum_of_three_is_found_though_no_two_show_it():
    points = np.random.default_rng(0).uniform(size=(512, 5))
    points[:, 4] = (points[:, 0] - points[:, 3] + 0.02 * points[:, 4]) % 1
    assert np.sum(cut_open(points, fitted_seam(points), PERIODIC).std(axis=0) < 0.01) == 1


def test_a_chain_that_doubles_keeps_its_digits_in_float32(float32):
    periodic, rng = (True,) * 30, np.random.default_rng(0)
    points = np.empty((512, 30), np.float32)
    points[:, 0] = rng.uniform(size=512)
    for axis in range(1, 30):
        points[:, axis] = (2 * points[:, axis - 1] + 0.01 * rng.normal(size=512)) % 1
    seam = jax.jit(lambda points: fit_seam(points, periodic))(points)
    assert np.any(seam.shear)
    again = closed_up(cut_open(points, seam, periodic), seam, periodic)
    assert np.abs((again - points + 0.5) % 1 - 0.5).max() < 1e-4


@pytest.mark.parametrize("width", [0.01, 0.1, 10])
def test_independent_angles_are_not_sheared(width):
    points = width * np.random.default_rng(0).normal(size=(512, 5)) % 1
    assert not np.any(fitted_seam(points).shear)


def test_a_sheared_chart_keeps_points_volumes_and_gradients():
    chart, seam = Chart(PERIODIC, (False,) * 5), fitted_seam(chained_angles())
    points = np.random.default_rng(1).uniform(size=(20, 5))

    def log_likelihood(u):
        return jnp.sum(jnp.sin(2 * np.pi * u) * jnp.roll(jnp.cos(2 * np.pi * u), 1, axis=-1))

    @jax.jit
    def measure(points):
        z = chart.to_normal(points, seam)
        return (
            chart.from_normal(z, seam),
            jax.vmap(jax.jacfwd(lambda u: cut_open(u[None], seam, PERIODIC)[0]))(points),
            chart.normal_gradient(jax.grad(log_likelihood)(points), z, seam),
            jax.grad(lambda z: log_likelihood(chart.from_normal(z, seam)))(z),
        )

    again, jacobians, gradient, by_autodiff = measure(points)
    np.testing.assert_allclose(again, points, atol=1e-12)
    np.testing.assert_allclose(np.linalg.det(jacobians), 1)
    np.testing.assert_allclose(gradient, by_autodiff, atol=1e-9)


@pytest.mark.slow
def test_bands_are_measured_finely_and_their_seam_is_saved(tmp_path):
    state = last_state(BANDS)
    assert_right(jn.finish(state, BANDS), BANDS_LOG_Z, most_error=0.004)
    jn.save(tmp_path / "state", state)
    assert np.any(state.refinement.seam.shear)
    assert_same(jn.load(tmp_path / "state", BANDS).refinement.seam, state.refinement.seam)


@pytest.mark.slow
def test_error_bars_of_bands_are_true():
    runs = jax.jit(jax.vmap(lambda key: jn.run(key, BANDS)))(jax.random.split(KEY, 32))
    assert_calibrated(runs.log_z, runs.log_z_err, BANDS_LOG_Z)
