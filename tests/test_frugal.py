"""Runs that spend arithmetic to save evaluations, and stay exact whatever their surrogate says."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    KEY,
    RIDGES,
    RIDGES_LOG_Z,
    UNLIKELY,
    assert_calibrated,
    assert_right,
    assert_same,
    line_model,
)
from scipy import special, stats

import jaxnest as jn
from jaxnest.core import screening, settings
from jaxnest.core.slots import Samples
from jaxnest.geometry import surrogate
from jaxnest.geometry.chart import Chart, Traits
from jaxnest.geometry.mixture import fit_mixture
from jaxnest.geometry.torus import blank_seam
from jaxnest.samplers import guide
from jaxnest.samplers.protocol import Draws, LivePoints

FLAT = (False, False)
LOGGAMMA = jn.problems.loggamma(10)
IN_NUMPY = jn.from_numpy(LOGGAMMA.log_likelihood, lambda u: u, 10, vectorized=True)


def hill_at(centre, width):
    blank = surrogate.blank_surrogate(FLAT, jnp)
    axes = blank.frame.axes
    return blank._replace(frame=type(blank.frame)(jnp.array(centre), axes * width, axes / width))


def bowl(points):
    return -jnp.sum((points - 0.5) ** 2, axis=1)


def test_guided_steps_stay_uniform_when_the_surrogate_misses_half_of_the_contour():
    size, radius = 8000, 0.3
    area, turn = jax.random.uniform(KEY, (2, size))
    angle = 2 * np.pi * turn
    points = 0.5 + radius * jnp.sqrt(area)[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1)
    live = LivePoints(points, bowl(points), jnp.array(-(radius**2)), 1.0, -1.0, FLAT)

    @jax.jit
    def after_a_cycle(live):
        slice_, key = jn.Slice(8), jax.random.fold_in(KEY, 1)
        walk = slice_.prepare(key, slice_.init(key, live, size), live)
        wrong = guide.start_guide(guide.blank_guide(live, size), walk.chains, jnp.array(10))
        # No training is due in the second cycle.
        wrong = wrong._replace(
            surrogate=hill_at([0.7, 0.5], 0.1), doubt=wrong.doubt + 0.5, cycles=wrong.cycles + 1
        )
        wrong, walk, ends = guide.propose_ends(jax.random.fold_in(KEY, 2), wrong, walk, live)
        values = jnp.where(ends.valid, bowl(ends.points), jnp.nan)
        draws = Draws(ends.points, values, values > live.threshold)
        return guide.judge_ends(wrong, walk, live, draws)[0].chains

    def uniformity(points):
        turn = np.arctan2(*(points - 0.5).T[::-1]) / (2 * np.pi) % 1
        return min(stats.kstest(u, "uniform").pvalue for u in (-bowl(points) / radius**2, turn))

    chains = after_a_cycle(live)
    assert 0.1 < np.mean(chains.steps) < 0.6
    assert uniformity(chains.points) > UNLIKELY
    # A sampler that trusted the surrogate would hand over only the ends.
    assert uniformity(chains.points[chains.steps > 0]) < UNLIKELY**2


def screen_at(centre):
    """With a proposal that is about the prior, and its seam."""
    blank = screening.blank_screen(settings.configure(Traits(FLAT, FLAT, False), {})[0], jnp)
    screen = blank._replace(
        surrogate=hill_at(centre, 0.05), floor=blank.floor / 10, group_size=np.int32(8)
    )
    proposal = fit_mixture(
        points := jax.random.normal(KEY, (500, 2)), jnp.full(500, -np.inf), points, 1
    )
    return screen, proposal, blank_seam(FLAT, jnp)


@pytest.mark.parametrize("centre", [[0.4, 0.5], [0.6, 0.3]], ids=["near", "far"])
def test_screened_draws_are_exact_whatever_the_surrogate(centre):
    words = jax.random.bits(KEY, (4,), np.uint32)
    draws = screening.draw(*screen_at(centre), words, Chart(FLAT, FLAT), 200_000)
    likelihood = stats.norm.pdf(draws.points, [0.35, 0.55], 0.06).prod(axis=1)
    bare = likelihood * np.exp(-draws.log_density) * draws.valid
    assert stats.ttest_1samp(bare * draws.factor, 1).pvalue > UNLIKELY
    assert stats.sem(bare * draws.factor) < 0.02
    assert stats.ttest_1samp(bare, 1).pvalue < UNLIKELY**2


def test_only_large_errors_that_the_floor_does_not_cover_count_as_blind():
    (screen, *proposal), points = screen_at([0.5, 0.5]), jnp.full((5, 2), 0.5)

    def blind(screen, cap, usual_error=0.05):
        errors = np.array([usual_error, -3, -np.inf, np.nan, np.log(4)])
        draws = Samples(points, surrogate.height(screen.surrogate, points, FLAT) + errors)
        weights, chart = np.array([17.0, 1, 0, 0, 2]), Chart(FLAT, FLAT)
        return screening.blind_share_of_draws(screen, *proposal, draws, weights, np.log(cap), chart)

    assert blind(screen, cap=1) == pytest.approx(0.1 * 3 / 4)
    assert blind(screen, cap=1, usual_error=0.6) == 0
    assert blind(screen, cap=1e4) == 0
    assert blind(screen._replace(floor=10 * screen.floor), cap=1) == 0


@pytest.fixture(scope="module")
def frugal_result():
    return jn.run(KEY, IN_NUMPY)


@pytest.mark.extended
def test_a_python_likelihood_is_spared_by_default(frugal_result):
    assert_right(frugal_result, LOGGAMMA.log_z, most_error=0.01)
    assert frugal_result.num_evals < 60_000


@pytest.mark.slow
def test_it_resumes_bit_for_bit_in_guided_rounds_and_screened_stages(frugal_result, tmp_path):
    path, total = tmp_path / "run.npz", int(frugal_result.num_evals)
    with pytest.warns(jn.RunWarning, match="budget"):
        jn.run(KEY, IN_NUMPY, checkpoint=path, max_evals=total // 4)
    assert jn.run(KEY, IN_NUMPY, checkpoint=path, max_evals=total - 2000).num_evals < total
    with pytest.raises(ValueError, match="frugal"):
        jn.run(KEY, IN_NUMPY, checkpoint=path, frugal=False)
    assert_same(jn.run(KEY, IN_NUMPY, checkpoint=path), frugal_result)


@pytest.mark.slow
@pytest.mark.parametrize("way", [lambda run: run, jax.jit], ids=["host", "jit"])
def test_paths_on_the_surrogate_finish_thin_ridges(way):
    result = way(lambda key: jn.run(key, RIDGES, frugal=True))(KEY)
    assert_right(result, RIDGES_LOG_Z, most_error=0.03)
    assert result.num_evals < jn.run(KEY, RIDGES).num_evals / 3


@pytest.mark.slow
def test_a_surrogate_that_learns_nothing_costs_only_evaluations(monkeypatch):
    monkeypatch.setattr(surrogate, "trained", lambda key, network, *_: network)
    jax.clear_caches()
    try:
        assert_right(jn.run(KEY, IN_NUMPY), LOGGAMMA.log_z, most_error=0.03)
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_error_bars_hold_where_rare_draws_reach_the_ends_of_a_bend():
    def bent(u):
        wide, narrow = np.split(30 * (u - 0.5), 2, axis=-1)
        offsets = narrow - np.array([1, 1, 0, 0, 0]) * (wide**2 - 1) / 2
        return -np.sum(wide**2 + (offsets / 0.2) ** 2, axis=-1) / 2

    runs = jn.run_many(KEY, jn.from_numpy(bent, lambda u: u, 10, vectorized=True), 24)
    assert_calibrated(runs.log_z, runs.log_z_err, 5 * np.log(2 * np.pi * 0.2 / 30**2))


def test_bad_options():
    with pytest.raises(TypeError, match="frugal must be True, False or None"):
        jn.run(KEY, line_model(), frugal="yes")
    with pytest.raises(ValueError, match="Leave out sampler="):
        jn.run(KEY, line_model(), frugal=True, sampler=jn.Slice())


@pytest.mark.slow
def test_error_bars_allow_for_arms_that_the_surrogate_never_learns():
    """Under a horseshoe prior, each effect is a product of two heavy-tailed scales and a normal."""
    y, scales = np.array([8, -6.6, 0.4, -0.6, -0.5, -0.2, -2, -0.2]), np.geomspace(1e-7, 1e7, 800)
    masses = special.log_softmax(stats.halfcauchy.logpdf(scales) + np.log(scales))
    given = stats.norm.logpdf(y[:, None, None], 0, np.hypot(1, np.outer(scales, scales)))
    log_z = special.logsumexp(masses + special.logsumexp(given + masses, axis=2).sum(axis=0))
    prior = stats.halfcauchy(), stats.halfcauchy(0 * y), jn.priors.Normal(0 * y)
    model = jn.Model(lambda p: jax.scipy.stats.norm.logpdf(y, p[0] * p[1] * p[2]).sum(), prior)

    def with_and_without_allowance(key):
        state = jn.init(key, model, frugal=True)
        while not state.done:
            state = jn.step(state, model)
        none = 0 * state.refinement.blind_in_draws
        trusting = state.refinement._replace(blind_in_draws=none, blind_in_paths=none)
        results = (jn.finish(each, model) for each in (state, replace(state, refinement=trusting)))
        return [(each.log_z - log_z, each.log_z_err) for each in results]

    misses, errors = np.array([*map(with_and_without_allowance, jax.random.split(KEY, 24))]).T
    allowing, trusting = np.sqrt(np.mean((misses / errors) ** 2, axis=1))
    assert np.median(errors[0]) < 0.04
    assert allowing < 1.25 < trusting
