"""Modes that the rounds lose early: the signs of them, and scouts that are slow to arrive."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SEED, assert_right, assert_same, last_state, line_model, state_at
from jax.scipy.stats import norm
from scipy import stats

import jaxnest as jn
from jaxnest.core import importance, scouts, unseen, valleys
from jaxnest.core.nested import weigh_nested
from jaxnest.core.state import Phase, num_nested
from jaxnest.geometry import peaks

SPOT = np.array([0.8, 0.2, 0.7, 0.3])


def hill_and_needle(u, needle):
    """The needle stands out of the hill only within 0.003 of its `SPOT`."""
    tops = -jnp.sum((u - 0.4) ** 2) / 2e-3, needle - jnp.sum((u - SPOT) ** 2) / 1e-7
    return jnp.logaddexp(*tops)


@pytest.mark.parametrize("has_needle", [True, False])
@pytest.mark.extended
def test_one_row_beyond_a_valley_calls_the_scouts_to_its_hill(has_needle):
    """The row is planted, as no run would find so small a hill."""
    model = jn.Model(hill_and_needle, jn.priors.UnitCube(4), (25.0 if has_needle else -1e9,))
    state = state_at(Phase.SOUNDING, model)
    points, values = np.array(state.record.points), np.array(state.record.log_likelihood)
    row = np.searchsorted(values[: num_nested(state)], -20)
    if has_needle:
        points[row] = SPOT + np.sqrt((25 - values[row]) * 1e-7 / 4)
    state = jn.step(replace(state, record=state.record._replace(points=points)), model)
    assert state.front.calls_for_scouts == has_needle
    if has_needle:
        found = jn.step(state, model).scouting.peaks
        np.testing.assert_allclose(stats.norm.cdf(found.shape.centre[0]), SPOT, atol=1e-4)


@pytest.mark.extended
def test_a_funnel_of_unknown_noise_shows_no_valley():
    x = np.linspace(0, 1, 50)
    y = 1.5 * x + np.random.default_rng(SEED).normal(0, 0.2, 50)
    prior = jn.priors.Normal(0.0, 2.0), jn.priors.LogUniform(0.01, 10.0)
    model = jn.Model(lambda p: norm.logpdf(y, p[0] * x, p[1]).sum(), prior)
    assert np.isnan(jn.run(KEY, model).checks.unseen)


def narrow_mode(u):
    """It holds half of Z, in 1/700 of the other's volume."""
    return jax.nn.logsumexp(
        norm.logpdf(u, np.c_[[0.35, 0.6]], np.c_[[0.03, 0.01]]).sum(axis=1), b=0.5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_valleys_save_many_runs_that_would_lose_a_narrow_mode(monkeypatch):
    """Half of them lose it all the same, and nine in ten would."""

    def num_lost():
        runs = jn.run_many(KEY, jn.Model(narrow_mode, jn.priors.UnitCube(6)), 120, num_live=400)
        return np.sum(runs.log_z < -0.3)

    assert num_lost() < 86
    monkeypatch.setattr(valleys, "_LEAST_FALL", np.inf)
    assert num_lost() > 86


def bent_modes(ndim, bends):
    """Two rotated Gaussians of equal mass, with so many axes bent into parabolas. ln Z is 0."""
    turns = stats.ortho_group.rvs(ndim, 2, random_state=0)
    centres, is_bent = np.c_[[0.4, 0.6]], np.arange(ndim // 2) < np.c_[bends]

    def log_likelihood(u):
        first, second = jnp.split(jnp.einsum("kij,kj->ki", turns, u - centres) / 0.004, 2, axis=1)
        each = norm.logpdf(first) + norm.logpdf(second - is_bent * (first**2 - 1))
        return jax.nn.logsumexp(each.sum(axis=1), b=0.5) - ndim * np.log(0.004)

    return jn.Model(log_likelihood, jn.priors.UnitCube(ndim))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_scouts_follow_a_long_bent_ridge_to_its_peak(monkeypatch, request):
    """Without their second leg, about one run in three loses half of Z."""
    model = bent_modes(12, [2, 4])
    assert_right(jn.run_many(KEY, model, 8, num_live=400), 0.0, most_error=0.1)
    monkeypatch.setattr(scouts, "_SECOND_LEG", 0)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    assert any(jn.run(key, model, num_live=400).log_z < -0.5 for key in jax.random.split(KEY, 30))


@pytest.mark.extended
def test_the_second_leg_is_the_same_after_a_checkpoint_and_under_jit(tmp_path):
    model = bent_modes(4, [2, 2])
    state = state_at(Phase.SCOUTS, model, num_live=100, sampler=jn.Hamiltonian())
    state = jn.step(state, model)
    assert state.scouting.clock > 0 and not state.scouting.num_waves
    jn.save(tmp_path / "state.npz", state, model)
    for after in (jn.step(state, model), jax.jit(jn.step)(state, model)):
        assert after.scouting.num_waves == 1
        assert after.scouting.climbers.has_arrived.sum() > state.scouting.climbers.has_arrived.sum()
    assert_same(jn.resume(jn.load(tmp_path / "state.npz", model), model), jn.resume(state, model))


def peaks_at(centres, log_masses):
    """Of unit width."""
    blank, count = peaks.blank_peaks(2, np), len(centres)
    blank.shape.centre[:count] = centres
    log_mass = np.r_[log_masses, blank.height[count:]]
    return blank._replace(height=log_mass - np.log(2 * np.pi), log_mass=log_mass)


def test_a_peak_explains_its_own_slope_but_not_a_high_place_far_away():
    known, places = peaks_at([[0, 0]], [0]), np.array([[1.0, 0], [30, 0], [30, 0]])
    heights = known.height[0] - np.array([0, 450, 5])
    assert peaks.are_explained(known, places, heights).tolist() == [True, True, False]
    assert not peaks.are_explained(peaks.blank_peaks(2, np), places, heights).any()


@pytest.mark.parametrize(
    ("place", "rise", "is_false"), [(1, 1, True), (1, -1, False), (9, 1, False)]
)
def test_a_peak_is_false_if_a_sample_on_it_is_higher(place, rise, is_false):
    known, position = peaks_at([[0, 0]], [0]), np.array([[place, 0.0]])
    value = known.height[0] + rise - norm.logpdf(position).sum(axis=1)
    assert peaks.among_samples(known, position, value, np.array([7]))[1][0] == is_false


@pytest.mark.parametrize(
    ("place", "fall", "are_unlike"), [(9, 2, True), (5, 2, False), (9, 0, False), (9, 9, False)]
)
def test_unlike_modes_lie_apart_and_differ_in_height_and_have_mass(place, fall, are_unlike):
    known = peaks_at([[place, 0], [-place, 0]], [0, -fall])
    assert peaks.has_unlike_modes(known, known.log_mass) == are_unlike


@pytest.mark.parametrize(
    ("log_mass", "num_witnesses", "lost"), [(-1, 0, 0.3), (-1, 20, 0), (-9, 0, 0)]
)
def test_a_mode_is_lost_if_it_has_mass_and_no_witnesses(log_mass, num_witnesses, lost):
    centres = np.array([[0.0, 0], [9, 9]])
    drawn, witnesses = (np.repeat(centres, [100 - n, n], axis=0) for n in (30, num_witnesses))
    share = importance.share_of_lost_modes(peaks_at(centres, [0, log_mass]), 0.0, drawn, witnesses)
    assert share == pytest.approx(lost)


@pytest.mark.parametrize(
    ("lost", "cut_off", "is_alarming"), [(0, 0, True), (0.3, 0, False), (0.3, 0.05, True)]
)
def test_heavy_draws_in_a_lost_mode_alarm_only_if_much_is_cut_off(lost, cut_off, is_alarming):
    state = last_state(line_model())
    total = state.refinement.slots.weights.sum()
    changed = {"heavy_sum": 0.1 * total, "lost_share": lost, "cut_off": cut_off * total}
    lack = unseen.beyond_tips(state.refinement._replace(**changed), weigh_nested(state))
    assert (lack.unseen > 0.03) == is_alarming
    assert lack.share >= 0.02


def test_a_peak_has_the_mean_covariance_of_the_climbers_that_stopped_on_it():
    variances = np.array([[1.0, 4], [3, 2], [100, 100]])
    climbers = peaks.start_climbers(np.zeros((3, 2)), np.arange(3, dtype=np.int32), variances * 0)
    climbers = climbers._replace(
        height=np.array([0, 0, 1e-5]),
        axes=np.sqrt(variances)[:, None] * np.eye(2),
        radius=np.array([0, 0, 1e-3]),
        has_arrived=np.ones(3, bool),
    )
    axes = peaks.with_new_peaks(peaks.blank_peaks(2, jnp), climbers).shape.axes[0]
    np.testing.assert_allclose(axes.T @ axes, np.diag([2, 3]), atol=1e-12)
