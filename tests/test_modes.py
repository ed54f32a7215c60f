"""Scouts, and the share of the evidence that they have not seen."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SEED, assert_right, last_state, line_log_z, line_model
from jax.scipy.stats import norm
from scipy import stats

import jaxnest as jn
from jaxnest.core import (
    bridge,
    fits,
    hills,
    path_starts,
    rounds,
    scout_starts,
    settings,
    valleys,
)
from jaxnest.core.slots import Samples, rescaled
from jaxnest.geometry import peaks
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.torus import blank_seam

CENTRES, WIDTHS, SHARES = np.array([[0.3], [0.7]]), np.array([[0.03], [0.0195]]), [0.2, 0.8]


def two_modes(u):
    """The narrow one holds most of the mass, and 1 in 75 of the early contours."""
    return jax.nn.logsumexp(norm.logpdf(u, CENTRES, WIDTHS).sum(axis=1), b=jnp.array(SHARES))


def share_of_narrow_mode(runs):
    return np.sum(runs.weights * (runs.samples[..., 0] > 0.5), axis=-1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_scouts_bring_back_a_mode_that_the_rounds_lose(monkeypatch):
    model = jn.Model(two_modes, jn.priors.UnitCube(10))
    runs = jn.run_many(KEY, model, 12, num_live=100)
    assert np.sum(np.abs(share_of_narrow_mode(runs) - 0.8) < 0.05) >= 11
    assert np.sum(np.abs(runs.log_z) < 4.5 * runs.log_z_err) >= 11
    monkeypatch.setattr(settings, "_MOST_SCOUTED_DIMENSIONS", 0)
    assert share_of_narrow_mode(jn.run_many(KEY, model, 12, num_live=100)).min() < 0.1


@pytest.mark.filterwarnings("ignore:The check of")
@pytest.mark.slow
def test_scouts_find_a_narrow_mode():
    runs = jn.run_many(KEY, jn.Model(two_modes, jn.priors.UnitCube(10)), 4, num_live=100)
    assert np.sum(np.abs(share_of_narrow_mode(runs) - 0.8) < 0.05) >= 3


def three_modes(u, widths):
    centres = np.array([[0.25, 0.3], [0.3, 0.75], [0.75, 0.5]])
    return jax.nn.logsumexp(norm.logpdf(u, centres, widths[:, None]).sum(axis=1), b=1 / 3)


def model_of_three_modes(*widths):
    return jn.Model(three_modes, jn.priors.UnitCube(2), (np.array(widths),))


@pytest.mark.parametrize(("width", "are_unlike"), [(0.01, False), (0.003, True)])
@pytest.mark.extended
def test_scouts_follow_regions_only_among_unlike_modes(width, are_unlike):
    model = model_of_three_modes(0.01, 0.01, width)
    result = jn.run(KEY, model)
    assert_right(result, 0.0)
    assert np.isfinite(result.checks.unseen) == are_unlike


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_scouts_find_a_mode_that_regions_miss(monkeypatch):
    """It has under one live point on average, so that even scouts miss it in one run of ten."""

    def num_right():
        runs = jn.run_many(KEY, model_of_three_modes(0.01, 0.004, 0.0004), 120, num_live=400)
        return np.sum(np.abs(runs.log_z) < 0.1)

    assert num_right() > 90
    monkeypatch.setattr(hills, "_LEAST_ROWS_OF_HILL", np.inf)
    monkeypatch.setattr(valleys, "_LEAST_FALL", np.inf)
    assert num_right() < 90


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [30, 80])
def test_two_modes_keep_their_shares_in_many_dimensions(ndim):
    def log_likelihood(u):
        return jax.nn.logsumexp(norm.logpdf(u, CENTRES, 0.03).sum(axis=1), b=jnp.array(SHARES))

    result = jn.run(KEY, jn.Model(log_likelihood, jn.priors.UnitCube(ndim)))
    assert_right(result, 0.0, most_error=0.05)
    assert share_of_narrow_mode(result) == pytest.approx(0.8, abs=0.04)


@pytest.mark.slow
def test_a_round_mode_that_the_rounds_lose_in_48_dimensions_comes_back_whole():
    widths = 0.03 * np.array([[1], [3000 ** (-1 / 48)]])

    def log_likelihood(u):
        return jax.nn.logsumexp(norm.logpdf(u, CENTRES, widths).sum(axis=1), b=jnp.array(SHARES))

    results = jn.run_many(KEY, jn.Model(log_likelihood, jn.priors.UnitCube(48)), 4)
    assert_right(results, 0.0, 0.01)
    assert np.abs(results.log_z).max() < 0.005


@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
@pytest.mark.parametrize("notices", [True, False])
def test_draws_that_lacked_half_of_the_posterior_are_dropped(notices, monkeypatch):
    if not notices:
        monkeypatch.setattr(bridge, "SURPRISE", np.inf)
    model = line_model()
    state = jn.init(KEY, model, target_error=2e-4)
    while not state.refinement.num_draws:
        state = jn.step(state, model)
    halved = rescaled(state.refinement.slots, np.float64(0.5))
    state = replace(state, refinement=state.refinement._replace(slots=halved))
    for _ in range(2):
        state = jn.step(state, model)
    result = jn.finish(state, model)
    assert (abs(result.log_z - line_log_z()) < 0.005) == notices


def log_heights_of_modes(u, centres, whitening):
    white = jnp.einsum("kij,...kj->...ki", whitening, u[..., None, :] - centres)
    return norm.logpdf(white).sum(axis=-1) + jnp.linalg.slogdet(whitening)[1] - np.log(len(centres))


def modes_within_reach(rng, count, ndim):
    """The 400 scouts from the prior miss a hill that holds 1.5% of it once in 400 runs."""
    while True:
        turns = stats.special_ortho_group.rvs(ndim, count, random_state=rng)
        widths = 0.007 * 3 ** rng.uniform(-1, 1, (count, ndim, 1))
        modes = rng.uniform(0.15, 0.85, (count, ndim)), turns / widths
        highest = np.argmax(log_heights_of_modes(rng.random((10_000, ndim)), *modes), axis=1)
        if np.bincount(highest, minlength=count).min() > 150:
            return modes


@pytest.mark.slow
@pytest.mark.parametrize("problem", range(4))
def test_a_frugal_run_keeps_six_modes_of_unlike_shapes(problem):
    count, ndim = 6, 16
    modes = modes_within_reach(np.random.default_rng(problem), count, ndim)
    model = jn.Model(
        lambda *args: jax.nn.logsumexp(log_heights_of_modes(*args)), jn.priors.UnitCube(ndim), modes
    )
    result = jn.run(KEY, model, frugal=True)
    assert_right(result, 0.0, most_error=0.05)
    which = np.argmax(log_heights_of_modes(result.samples, *modes), axis=1)
    assert np.bincount(which, result.weights, count) == pytest.approx(1 / count, abs=0.05)


def test_the_loneliest_sample_is_the_last_of_a_mode_that_dies_between_two_others():
    rng = np.random.default_rng(SEED)
    radii, angles = np.geomspace(0.1, 0.05, 1024), rng.uniform(0, 2 * np.pi, 1024)
    points = rng.integers(2, size=(1024, 1)) + (radii * [np.cos(angles), np.sin(angles)]).T
    points[[40, 200, 201]] = [0.31, 0.3], [0.3, 0.3], [0.3, 0.3]
    assert scout_starts._gaps(points.reshape(2, 512, 2)).argmax() == 201


@pytest.mark.extended
def test_backward_paths_also_start_in_a_mode_that_only_the_draws_hold():
    state = last_state(line_model())
    slots, far = state.refinement.slots, 7.0
    is_moved = np.arange(len(slots.weights)) < len(slots.weights) // 4
    slots = slots._replace(
        points=np.where(is_moved[:, None], far, slots.points),
        log_likelihood=np.where(is_moved, far, slots.log_likelihood),
    )
    state = replace(state, refinement=state.refinement._replace(slots=slots))
    starts = path_starts.backward_starts(state)
    assert np.mean(starts.points[:, 0] == far) == pytest.approx(0.25, abs=0.05)
    assert np.array_equal(starts.points[:, 0] == far, starts.log_likelihood == far)


@pytest.mark.parametrize("excess", [0.0, 3.0])
def test_a_fit_tells_by_how_much_the_nested_evidence_is_too_high(excess):
    mean, width, flat = 1.0, 0.1, (False, False)
    points, others = mean + width * jax.random.normal(KEY, (2, 2000, 2))
    log_heights = np.sum(norm.logpdf(others, mean, width) - norm.logpdf(others), axis=1) - excess
    seam, chart = blank_seam(flat, jnp), Chart(flat, (True, True))
    samples = Samples(points, jnp.full(len(points), -np.inf))
    divergence = fits.best_fit(samples, others, log_heights, seam, chart, 1)[1]
    assert divergence == pytest.approx(-excess, abs=0.1)


def climbed(climbers, height, num_steps):
    def take_step(clock, climbers):
        steps = peaks.next_steps(climbers, clock)
        return peaks.climb(climbers, steps, *jax.vmap(jax.value_and_grad(height))(steps.position))

    return jax.lax.fori_loop(0, num_steps, take_step, climbers)


def test_climbers_find_each_peak_once_with_its_mass():
    def height(x):
        return jax.nn.logsumexp(norm.logpdf(x, CENTRES, WIDTHS).sum(axis=1), b=jnp.array(SHARES))

    @jax.jit
    def find(starts, founders):
        climbers = peaks.start_climbers(starts, founders, starts[::-1])
        climbers = climbed(climbers, height, 60)
        return peaks.with_new_peaks(peaks.blank_peaks(2, jnp), climbers)

    starts = jax.random.uniform(KEY, (64, 2))
    found = find(starts, jnp.arange(64, dtype=np.int32))
    assert np.sum(np.isfinite(found.height)) == 2
    np.testing.assert_allclose(found.shape.centre[:2, 0], [0.7, 0.3], atol=1e-3)
    np.testing.assert_allclose(np.exp(found.log_mass[:2]), SHARES[::-1], rtol=0.4)
    assert peaks.unseen_share(found, jnp.zeros(())) == 0
    # Relatives do not confirm each other.
    assert peaks.unseen_share(find(starts, jnp.zeros(64, np.int32)), jnp.zeros(())) > 0.6


@pytest.mark.parametrize(("flat", "num_peaks"), [((True, True), 2), ((), 6)])
def test_ends_on_a_ridge_that_is_straight_in_the_cube_are_one_peak(flat, num_peaks):
    """The last end lies on another ridge, ten widths to the side."""
    axes = np.array([[0.02, 0.015], [-6e-8, 8e-8]])
    white = np.array([[0, 0], [0.5, 0], [-1, 0], [1.5, 0], [-2, 0], [0.1, 10]])
    position = stats.norm.ppf([0.2, 0.7] + white @ axes)
    climbers = peaks.start_climbers(position, np.arange(6, dtype=np.int32), 0 * position)._replace(
        height=-(white[:, 0] ** 2) / 2,
        axes=axes / stats.norm.pdf(position)[:, None],
        has_arrived=np.ones(6, bool),
    )
    found = peaks.with_new_peaks(peaks.blank_peaks(2, jnp), climbers, flat)
    assert np.sum(np.isfinite(found.height)) == num_peaks
    np.testing.assert_allclose(found.shape.centre[:2], position[[0, -1]])


@pytest.mark.parametrize("probes", [True, False])
def test_climbers_learn_every_width_of_a_round_hill(probes, monkeypatch):
    if not probes:
        monkeypatch.setattr(peaks, "_UNEXPECTED_CURVATURE", np.inf)
    ndim, width, rng = 60, 0.08, np.random.default_rng(0)

    start = rng.normal(size=(8, ndim)), np.arange(8), rng.uniform(size=(8, ndim))
    climbers = climbed(peaks.start_climbers(*start), lambda x: -x @ x / 2 / width**2, 4 * ndim)
    assert climbers.has_arrived.all() and not climbers.radius.any()
    assert (np.linalg.svdvals(climbers.axes).max() < 4 * width) == probes


@pytest.mark.usefixtures("float32")
def test_climbers_learn_a_very_narrow_hill_in_float32():
    widths, rng = np.geomspace(3e-6, 1e-4, 6), np.random.default_rng(SEED)
    centre, turn = rng.normal(size=6), stats.special_ortho_group.rvs(6, random_state=rng)
    start = jnp.array(rng.normal(size=(50, 6))), jnp.arange(50), jnp.array(rng.random((50, 6)))
    climbers = climbed(
        peaks.start_climbers(*start),
        lambda x: norm.logpdf((x - centre) @ turn, 0, widths).sum(),
        54,
    )
    log_volumes = np.linalg.slogdet(np.asarray(climbers.axes, float))[1]
    assert np.mean(climbers.has_arrived & (abs(log_volumes - np.log(widths).sum()) < 1)) > 0.8


@pytest.mark.usefixtures("float32")
def test_climbers_arrive_where_one_narrow_axis_has_its_peak_between_two_floats():
    widths, rng = np.float32([3e-6, 0.02, 0.1]), np.random.default_rng(SEED)
    centre = np.float32(rng.uniform(0.5, 1, 3))
    between = np.spacing(centre) / 3
    start = centre + 10 * widths * rng.normal(size=(100, 3)), np.arange(100), rng.random((100, 3))
    climbers = climbed(
        peaks.start_climbers(*map(jnp.array, start)),
        lambda x: -jnp.sum(((x - centre - between) / widths) ** 2) / 2,
        42,
    )
    assert np.mean(climbers.has_arrived & (climbers.height > -0.1)) > 0.8


@pytest.mark.usefixtures("float32")
def test_scouts_seldom_stop_short_of_a_peak_of_few_floats_near_a_face(monkeypatch):
    def log_likelihood(u, centre):
        return norm.logpdf(u, centre, centre * np.float32([1e-5, 0.02])).sum()

    monkeypatch.setattr(rounds, "has_lesser_hill", lambda *_: np.True_)
    shortfalls = []
    for centre in 10 ** np.random.default_rng(SEED).uniform(-5, -4, 4):
        model = jn.Model(log_likelihood, jn.priors.UnitCube(2), (np.float32([centre, 0.5]),))
        scouting = last_state(model, num_live=400).scouting
        assert scouting.peaks.is_confirmed[0]
        heights = scouting.climbers.height[scouting.climbers.has_arrived]
        shortfalls.extend(np.asarray(scouting.peaks.height[0] - heights))
    assert len(shortfalls) > 300 and np.mean(np.array(shortfalls) > 2) < 0.05


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(("floats", "num_peaks"), [(3, 1), (30, 2)])
def test_ends_that_only_rounding_parts_are_one_peak(floats, num_peaks):
    spacing = np.spacing(np.float32(3))
    position = jnp.array([[3.0], [3.0 + floats * spacing]])
    climbers = peaks.start_climbers(position, jnp.arange(2), 0 * position)._replace(
        height=jnp.array([0.0, -4.5]),
        axes=jnp.full((2, 1, 1), spacing),
        has_arrived=jnp.ones(2, bool),
    )
    found = peaks.with_new_peaks(peaks.blank_peaks(1, jnp), climbers)
    assert np.sum(np.isfinite(found.height)) == num_peaks


def test_climbers_seldom_take_a_curved_ridge_for_a_peak():
    times, rng = np.geomspace(0.02, 20, 40), np.random.default_rng(0)

    def decays(z):
        return 60 * jnp.exp(-times[:, None] * jnp.exp(6 * norm.cdf(z[:3]) - 3)) @ z[3:]

    data = decays(np.array([-0.7, 0, 0.5, 0.3, 0.7, 0.5])) + rng.normal(size=len(times))

    def height(z):
        return -(jnp.sum((decays(z) - data) ** 2) + z @ z) / 2

    start = rng.normal(size=(200, 6)), np.arange(200), rng.uniform(size=(200, 6))
    climbers = climbed(peaks.start_climbers(*start), height, 200)
    curvatures, axes = np.linalg.eigh(jax.jit(jax.vmap(jax.hessian(height)))(climbers.position))
    slopes = np.einsum("nij,ni->nj", axes, climbers.gradient)
    left_to_gain = np.sum(slopes**2 / np.abs(curvatures), axis=1)[climbers.has_arrived] / 2
    assert len(left_to_gain) > 100 and np.mean(left_to_gain > 0.05) < 0.05


@pytest.mark.slow
def test_errors_in_variables_raise_no_alarm_of_modes():
    rng, count = np.random.default_rng(0), 40
    true_x = rng.normal(size=count)
    x, y = true_x + rng.normal(0, 0.8, count), 2 * true_x + rng.normal(0, 0.1, count)

    def log_likelihood(p):
        return (norm.logpdf(x, p["x"], 0.8) + norm.logpdf(y, p["slope"] * p["x"], 0.1)).sum()

    def marginal(slope):
        covariance = [[1 + 0.8**2, slope], [slope, slope**2 + 0.1**2]]
        return stats.multivariate_normal(cov=covariance).logpdf(np.c_[x, y]).sum()

    log_z = np.logaddexp.reduce([marginal(b) for b in np.linspace(-10, 10, 2000)]) - np.log(1999)
    prior = {"x": jn.priors.Normal(np.zeros(count), 1.0), "slope": jn.priors.Uniform(-10.0, 10.0)}
    result = jn.run(KEY, jn.Model(log_likelihood, prior), num_live=400)
    assert_right(result, log_z, most_error=0.04)


def test_evidence_that_may_lie_unseen_fails_a_check(line_result):
    passing = line_result.checks._replace(insertion_p=0.5, volume_p=0.5)
    assert passing._replace(unseen=0.01).passed and not passing._replace(unseen=0.1).passed
