"""Moves and finishes that use the gradient, and walks that set their own length."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    KEY,
    RIDGES,
    RIDGES_LOG_Z,
    SEED,
    UNLIKELY,
    assert_right,
    assert_same,
    last_state,
    line_log_z,
    line_model,
    numpy_line_model,
    state_at,
)
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.core.annealing import assessed
from jaxnest.core.state import Phase, phase
from jaxnest.drivers import memory
from jaxnest.drivers.host import on_host, own_copy
from jaxnest.geometry.regression import fit_with_scores
from jaxnest.samplers import auto, hamiltonian, pace
from jaxnest.storage import members

HAMILTONIAN = jn.Hamiltonian()


@pytest.mark.extended
def test_annealed_paths_finish_a_curved_posterior_and_resume_bit_for_bit(tmp_path, monkeypatch):
    options = {"sampler": HAMILTONIAN, "num_live": 100}
    result = jn.run(KEY, RIDGES, **options)
    assert_right(result, RIDGES_LOG_Z, most_error=0.15)
    assert 0.5 * result.num_evals < result.num_gradients < result.num_evals
    along = result.derive(lambda u: 20 * (u[:3] - 0.5))
    np.testing.assert_allclose(along.expectation(lambda x: x**2), 1, atol=7 / result.ess**0.5)

    path, state = tmp_path / "run.npz", state_at(Phase.PATHS, RIDGES, **options)
    midway = replace(state, goals=state.goals._replace(max_evals=state.num_evals + 5000))
    jn.save(path, jn.step(midway, RIDGES), RIDGES)
    assert_same(jn.run(KEY, RIDGES, checkpoint=path, **options), result)

    monkeypatch.setitem(members.SCRATCH_LAYOUTS, "annealing", 99)
    ended = jn.load(path, RIDGES)
    assert phase(ended) == Phase.PATH_STARTS
    assert_right(jn.resume(ended, RIDGES), RIDGES_LOG_Z, most_error=0.15)


@pytest.mark.extended
def test_paths_go_on_while_one_of_them_would_fail_the_check_of_weights():
    def is_sound(heaviest):
        log_weights = np.zeros(state.settings.num_paths)
        log_weights[0] = np.log(heaviest)
        paths = state.annealing.paths._replace(log_weights=log_weights)
        ended = state.annealing._replace(paths=paths, fading=np.ones(()))
        with on_host(x64=True):
            return assessed(own_copy(state), jax.tree.map(np.array, ended))[1].is_sound

    state = state_at(Phase.PATHS, RIDGES, sampler=HAMILTONIAN, num_live=100)
    assert is_sound(8) and not is_sound(9)  # among 200 paths, the limit of 4% lies between


@pytest.mark.slow
def test_the_default_anneals_in_float32(float32):
    assert_right(jn.run(KEY, RIDGES), RIDGES_LOG_Z, most_error=0.05)


@pytest.mark.slow
def test_the_default_anneals_in_float32_under_jit(float32):
    assert_right(jax.jit(lambda key: jn.run(key, RIDGES))(KEY), RIDGES_LOG_Z, most_error=0.05)


@pytest.mark.slow
def test_periodic_axes_and_the_gradient_of_the_evidence():
    def log_z(kappa):
        prior = jn.priors.Uniform(0, [2 * np.pi] * 5, periodic=True)
        model = jn.Model(lambda x, k: jnp.sum(k * (jnp.cos(x) - 1)), prior, (kappa,))
        return jn.log_evidence(KEY, model, sampler=HAMILTONIAN)

    value, slope = jax.value_and_grad(log_z)(40.0)
    assert value == pytest.approx(5 * np.log(special.i0e(40)), abs=0.03)
    assert slope == pytest.approx(5 * (special.i1e(40) / special.i0e(40) - 1), rel=0.06)


@pytest.mark.slow
def test_more_dimensions_than_live_points_and_a_record_that_is_thinned(monkeypatch):
    model = jn.Model(lambda x: norm.logpdf(x, 0.5, 0.1).sum(), jn.priors.Normal(np.zeros(70)))
    whole = jn.run(KEY, model, num_live=60)
    assert_right(whole, 70 * stats.norm.logpdf(0.5, 0, np.hypot(1, 0.1)), most_error=0.1)
    monkeypatch.setattr(memory, "_LARGE_RECORD", 2_000_000)
    thinned = jn.run(KEY, model, num_live=60)
    assert thinned.num_samples < whole.num_samples / 2
    assert_right(thinned, whole.log_z, most_error=0.1, slack=4.5 * whole.log_z_err)
    # The rounds are the same, so the volumes of the rows that are left must be too.
    assert thinned.classic_log_z == pytest.approx(float(whole.classic_log_z), abs=0.05)
    assert thinned.classic_log_z_err == pytest.approx(float(whole.classic_log_z_err), rel=0.01)


def smooth(x):
    return norm.logpdf(x, 1, 0.3).sum()


FAULTS = {
    "NaN": lambda x: smooth(x) + jnp.where(x[0] > 99, jnp.sqrt(x[0] - 99), 0),
    r"zero along the prior's axes \[1\]": lambda x: smooth(x.at[1].set(jnp.round(x[1] * 64) / 64)),
    "disagrees": lambda x: 2 * smooth(jax.lax.stop_gradient(x)) - smooth(x),
    "hard wall": lambda x: jnp.where(x[0] > 0, smooth(x), -jnp.inf),
    "while_loop": lambda x: smooth(jax.lax.while_loop(lambda y: y[0] > 99, lambda y: y - 1, x)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_useless_gradient_is_named(cause):
    with pytest.raises(ValueError, match=cause):
        jn.init(KEY, jn.Model(FAULTS[cause], jn.priors.Normal(np.zeros(2))), sampler=HAMILTONIAN)


def test_a_sound_gradient_passes_and_numpy_has_none():
    assert not jn.init(KEY, line_model(), sampler=HAMILTONIAN).done
    with pytest.raises(ValueError, match="from_numpy"):
        jn.run(KEY, numpy_line_model(), sampler=HAMILTONIAN)


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["NaN", "disagrees", "while_loop"])
def test_the_default_goes_on_with_steps(cause):
    result = jn.run(KEY, jn.Model(FAULTS[cause], jn.priors.Normal(np.zeros(24))))
    assert_right(result, 24 * stats.norm.logpdf(1, 0, np.hypot(1, 0.3)), most_error=0.01)
    assert result.num_gradients < 0.1 * result.num_evals


@pytest.mark.slow
def test_float32_on_the_line(float32):
    assert_right(jn.run(KEY, line_model(), sampler=HAMILTONIAN), line_log_z(), most_error=0.01)


@pytest.mark.slow
def test_shrinkage_passes_and_fails_with_trajectories_cut_short(monkeypatch):
    problem = jn.problems.Pyramid(20)
    assert jn.shrinkage_test(KEY, HAMILTONIAN, problem=problem).p_value > UNLIKELY
    monkeypatch.setattr(hamiltonian, "_LARGEST_STEP", 0.01)
    monkeypatch.setattr(hamiltonian, "_MOST_LEAPS_PER_ROOT", 0)
    monkeypatch.setattr(hamiltonian, "_MOST_LEAPS_IN_FEW_DIMENSIONS", 24)
    jax.clear_caches()
    assert jn.shrinkage_test(KEY, HAMILTONIAN, problem=problem).p_value < UNLIKELY
    jax.clear_caches()


@pytest.mark.slow
def test_the_default_passes_on_curved_contours_and_fixed_steps_fail():
    options = {"problem": jn.problems.Bananas(10), "round_size": 400}
    assert jn.shrinkage_test(KEY, **options).p_value > UNLIKELY
    least_steps = int(10 * auto._STEPS_PER_DIMENSION) + auto._EXTRA_STEPS
    assert jn.shrinkage_test(KEY, jn.Slice(least_steps), **options).p_value < UNLIKELY


@pytest.mark.parametrize(
    ("memory_of_half", "reach", "length"),
    [(0.99, 1, 20), (0.5**0.5, 1, 10), (0.1, 1, 8), (0.1, 0.01, 8)],
    ids=["too short", "enough", "too long", "shut in a mode"],
)
def test_pace_follows_the_memory_of_the_chains(memory_of_half, reach, length):
    start, first, second = np.random.default_rng(0).normal(size=(3, 4000, 10))
    halfway = memory_of_half * start + (1 - memory_of_half**2) ** 0.5 * first
    end = memory_of_half * halfway + (1 - memory_of_half**2) ** 0.5 * second
    distances = (reach * np.mean((x - start) ** 2, axis=1)[:, None] / 2 for x in (halfway, end))
    adapted = pace.adapted_pace(pace.first_pace(10), *distances, (1, 100))
    assert adapted.length == pytest.approx(length, rel=0.15)


@pytest.mark.parametrize(("is_shut_in", "length"), [(False, 20), (True, 8)])
def test_quick_axes_do_not_hide_a_slow_one(is_shut_in, length):
    start, halfway, end = np.random.default_rng(SEED).normal(size=(3, 4000, 10))
    start[:, 0], halfway[:, 0] = 0.1 * start[:, 0] * is_shut_in, 0.1 * halfway[:, 0]
    end[:, 0] = 0.1 * end[:, 0] + (0 if is_shut_in else halfway[:, 0])
    squares = ((x - start) ** 2 / 2 for x in (halfway, end))
    distances = (np.c_[each.mean(axis=1), each] for each in squares)
    assert pace.adapted_pace(pace.first_pace(10, 10), *distances, (1, 100)).length == length


def test_scores_make_the_fit_of_a_gaussian_exact_and_wrong_ones_do_no_harm():
    rng = np.random.default_rng(0)
    root, mean = rng.normal(size=(12, 12)), rng.normal(size=12)
    truth, points = stats.multivariate_normal(mean, root.T @ root), rng.normal(size=(30, 12)) @ root
    scores = (mean - points) @ np.linalg.inv(truth.cov)
    fit = jax.jit(fit_with_scores)
    exact, plain = (fit(points, truth.logpdf(points), s) for s in (scores, np.nan * scores))
    np.testing.assert_allclose(exact.axes.T @ exact.axes, truth.cov, atol=1e-5)
    np.testing.assert_allclose(exact.centre, mean, atol=1e-5)
    np.testing.assert_allclose(plain.axes.T @ plain.axes, np.cov(points.T, ddof=0), atol=1e-8)


def test_a_thin_ring_does_not_shorten_the_steps_on_other_axes():
    def log_likelihood(p):
        return -(((jnp.hypot(p[0][0] - 0.5, p[0][1] - 0.5) - 0.3) / 1e-4) ** 2) / 2

    prior = jn.priors.UnitCube(3), jn.priors.Uniform(0.0, 1.0, periodic=True)
    model = jn.Model(log_likelihood, prior)
    walk = last_state(model, sampler=jn.Slice(12), tolerance=0.1).sampler_state
    start, end = walk.trail.start.T, walk.chains.points.T
    assert np.corrcoef(start[0], end[0])[0, 1] > 0.9
    assert np.corrcoef(start[2], end[2])[0, 1] < 0.5
    # On the angle every step succeeds.
    assert walk.widths.max() < 100
