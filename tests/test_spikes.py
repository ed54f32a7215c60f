"""A narrow spike on a broad peak, which lies deeper than the tolerance alone would go."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, assert_right, assert_same, last_state, line_model
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest.core import sounding


def spike_on_slab(x, width, offset):
    """Z is 1, and the spike holds 90% of it."""
    slab, spike = norm.logpdf(x, 0, 0.1).sum(), norm.logpdf(x, offset, width).sum()
    return jnp.logaddexp(np.log(0.1) + slab, np.log(0.9) + spike)


def spiked(ndim, width, offset=0.0):
    prior = jn.priors.Uniform(np.full(ndim, -0.5), 0.5)
    return jn.Model(spike_on_slab, prior, (np.float64(width), np.float64(offset)))


@pytest.mark.parametrize(
    "shape",
    [
        (2, 1e-4),
        pytest.param((10, 0.004), marks=pytest.mark.extended),
        pytest.param((20, 0.01), marks=pytest.mark.slow),
        pytest.param((20, 0.02, 0.03), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_default_run_reaches_the_spike(shape):
    assert_right(jn.run(KEY, spiked(*shape)), 0.0, most_error=0.02)


@pytest.mark.extended
def test_a_look_at_the_live_points_alone_misses_it(monkeypatch):
    monkeypatch.setattr(sounding, "_drawn_to_middle", lambda live: live.points)
    assert jn.run(KEY, spiked(10, 0.004)).log_z == pytest.approx(np.log(0.1), abs=0.05)


@pytest.mark.slow
def test_a_fused_run_reaches_it_too():
    assert_right(jax.jit(lambda key: jn.run(key, spiked(10, 0.004)))(KEY), 0.0, most_error=0.02)


@pytest.mark.extended
def test_a_run_that_is_saved_as_its_rounds_reopen_goes_on_alike(tmp_path):
    model = spiked(10, 0.004)
    state = jn.init(KEY, model)
    while not (state.front.is_reopened or state.done):
        state = jn.step(state, model)
    assert not state.done
    jn.save(tmp_path / "state.npz", state, model)
    assert_same(jn.resume(jn.load(tmp_path / "state.npz", model), model), jn.run(KEY, model))


def test_the_middle_of_a_mode_across_the_seam_lies_on_it():
    points = (np.random.default_rng(0).uniform(-0.1, 0.1, (400, 2)) + np.array([0, 0.5])) % 1
    live = jn.LivePoints(points, *np.zeros(4), periodic=(True, False), normal=(False, False))
    drawn = sounding._drawn_to_middle(live)
    np.testing.assert_allclose(drawn[0], points[0])
    np.testing.assert_allclose((drawn[-1] + 0.25) % 1, [0.25, 0.75], atol=0.02)


def test_a_plain_peak_takes_no_further_round():
    front = last_state(line_model()).front
    assert front.summit < front.best
