"""The Shrinkage Test and the neighbour test: calibrated, and able to fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, UNLIKELY, BoxSampler
from scipy import stats

import jaxnest as jn
from jaxnest.diagnostics.uniformity import ks_test
from jaxnest.drivers import cores
from jaxnest.problems import GaussianContours, Pyramid, Pyramids

BOX = Pyramid(3, slope=1.0)
SMALL = {"problem": BOX, "num_live": 64, "num_iterations": 500}


@pytest.fixture(scope="module")
def exact_runs():
    return jn.shrinkage_test(KEY, BoxSampler(), num_runs=800, round_size=64, **SMALL)


def test_p_values_are_uniform_for_an_exact_sampler(exact_runs):
    uniforms = exact_runs.shrinkages**exact_runs.live_counts
    pooled_in_fours = jax.vmap(ks_test)(uniforms.reshape(200, -1))[1]
    for p_values in (exact_runs.run_p_values, pooled_in_fours):
        assert stats.kstest(p_values, "uniform").pvalue > UNLIKELY
    assert exact_runs.p_value > UNLIKELY
    assert abs(exact_runs.bias_per_nat) < 4.5 * exact_runs.bias_per_nat_err
    # Each run removes its 500 points, and at most one more round.
    assert 500 <= exact_runs.efficiency * exact_runs.num_evals / 800 <= 500 + 2 * 64


def test_statistic_matches_scipy(exact_runs):
    uniforms = np.asarray(exact_runs.shrinkages**exact_runs.live_counts)
    pooled, first = (stats.kstest(u.ravel(), "uniform") for u in (uniforms, uniforms[0]))
    assert exact_runs.statistic == pytest.approx(pooled.statistic, rel=1e-8)
    assert exact_runs.p_value == pytest.approx(pooled.pvalue, abs=1e-4)
    assert exact_runs.run_statistics[0] == pytest.approx(first.statistic, rel=1e-8)
    assert exact_runs.run_p_values[0] == pytest.approx(first.pvalue, abs=1e-3)


def test_a_region_that_is_too_small_is_caught():
    test = jn.shrinkage_test(KEY, BoxSampler(0.9), num_runs=40, **SMALL)
    assert test.p_value < 1e-10
    assert 0.05 < test.bias_per_nat < 0.15
    assert "FAILED, the volume shrinks too fast" in repr(test)


@pytest.mark.slow
def test_the_number_of_cores_changes_nothing(monkeypatch):
    tests = []
    for count in (1, 2):
        monkeypatch.setattr(cores, "num_cores", lambda count=count: count)
        tests.append(jn.shrinkage_test(KEY, BoxSampler(), num_runs=40, **SMALL))
    np.testing.assert_allclose(tests[0].shrinkages, tests[1].shrinkages, rtol=1e-10)
    assert tests[0].num_evals == tests[1].num_evals


@pytest.mark.extended
def test_tiny_fixed_steps_are_caught():
    sampler = jn.Metropolis(5, scale=1e-5, adapt=False)
    assert jn.shrinkage_test(KEY, sampler, **SMALL).p_value < 1e-50


def test_radfriends_passes_at_the_papers_efficiency():
    test = jn.shrinkage_test(KEY, jn.RadFriends(), ndim=2, num_runs=2)
    assert test.shrinkages.shape == (2, 10_000)
    assert test.p_value > UNLIKELY
    assert 0.7 < test.efficiency / 0.606 < 1.4


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [Pyramid(7), Pyramid.multiscale(7), Pyramids(4), GaussianContours(5)], ids=repr
)
@pytest.mark.parametrize("sampler", [None, jn.Slice(), jn.MLFriends(), jn.FriendsWalk()], ids=repr)
def test_samplers_pass(sampler, problem):
    assert jn.shrinkage_test(KEY, sampler, problem=problem, num_iterations=4000).p_value > UNLIKELY


@pytest.mark.slow
def test_tight_ellipsoids_fail_where_bootstrapped_ones_pass():
    options = {"ndim": 10, "num_live": 200, "num_iterations": 2000, "num_runs": 40}
    assert jn.shrinkage_test(KEY, jn.MultiEllipsoid(0.5, 2), **options).p_value < 1e-6
    assert jn.shrinkage_test(KEY, jn.MultiEllipsoid(None, 2), **options).p_value > UNLIKELY


@pytest.mark.slow
def test_clipped_contours_are_skipped():
    options = {"num_live": 50, "num_iterations": 200, "num_runs": 50}
    test = jn.shrinkage_test(KEY, jn.Rejection(), problem=GaussianContours(2), **options)
    assert test.p_value > UNLIKELY and not np.isnan(test.shrinkages).any()
    with pytest.warns(jn.RunWarning, match="shrinkages missing"):
        jn.shrinkage_test(
            KEY, jn.Rejection(), problem=GaussianContours(2), max_evals=2000, **options
        )


@pytest.mark.parametrize(
    "problem", [Pyramid(3), Pyramid.multiscale(3), GaussianContours(3), Pyramids(2)], ids=repr
)
def test_contour_volumes_by_counting(problem):
    points = np.random.default_rng(0).random((200_000, problem.ndim))
    values = problem.log_likelihood(points)
    np.testing.assert_allclose(problem.log_likelihood(jnp.array(points[:9])), values[:9])
    for share in np.exp(problem.max_log_volume) * np.array([0.9, 0.3, 0.1]):
        log_volume = problem.log_volume(np.quantile(values, 1 - share))
        assert log_volume == pytest.approx(np.log(share), abs=4.5 / np.sqrt(share * len(values)))


@pytest.mark.slow
def test_float32_is_refused_at_depth(float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jn.shrinkage_test(KEY, jn.RadFriends(), ndim=2)
    assert jn.shrinkage_test(KEY, BoxSampler(), **SMALL).p_value > UNLIKELY


def test_float64_has_a_limit_too():
    with pytest.raises(ValueError, match="Use fewer iterations"):
        jn.shrinkage_test(KEY, jn.RadFriends(), ndim=2, num_iterations=40_000)


def plain_run(rng, share, num_live=50, iterations=1000):
    """Nested sampling in NumPy: ln L and births of the dead points, then of the live ones."""
    live = [(value, -np.inf) for value in BOX.log_likelihood(rng.random((num_live, 3)))]
    dead = []
    for _ in range(iterations):
        live.sort()
        dead.append(live.pop(0))
        half = -dead[-1][0] * share ** (1 / 3)
        live.append((BOX.log_likelihood(0.5 + rng.uniform(-half, half, 3)), dead[-1][0]))
    return np.array(dead + live).T


@pytest.mark.parametrize(("share", "passes"), [(1.0, True), (0.85, False)])
def test_another_librarys_runs(share, passes):
    rng = np.random.default_rng(0)
    values, births = np.stack([plain_run(rng, share) for _ in range(10)], axis=1)
    by_births = jn.shrinkage_test_from_runs(BOX, list(values), birth_log_likelihood=list(births))
    by_count = jn.shrinkage_test_from_runs(BOX, values[:, :1000], live_counts=50)
    np.testing.assert_array_equal(by_births.live_counts[0], [50] * 1000 + list(range(50, 0, -1)))
    assert (by_births.p_value > UNLIKELY) == (by_count.p_value > UNLIKELY) == passes


def test_bad_runs_of_another_library():
    values = plain_run(np.random.default_rng(0), 1.0, iterations=2500)[0]
    with pytest.raises(TypeError, match="either live_counts or"):
        jn.shrinkage_test_from_runs(BOX, values)
    with pytest.raises(ValueError, match="cannot give"):
        jn.shrinkage_test_from_runs(BOX, -values, live_counts=50)
    with pytest.raises(ValueError, match="float32 cannot resolve"):
        jn.shrinkage_test_from_runs(BOX, values.astype("f4"), live_counts=50)


@pytest.mark.slow
def test_neighbour_test():
    options = {"ndim": 3, "num_live": 64, "num_iterations": 200}
    exact = jn.neighbour_test(KEY, BoxSampler(), num_runs=200, **options)
    assert exact.p_value > UNLIKELY
    each = jax.vmap(ks_test)(exact.quantiles)[1]
    assert stats.kstest(each, "uniform", alternative="greater").pvalue > UNLIKELY
    assert 0.4 < each.mean() < 0.65
    short = jn.neighbour_test(KEY, jn.Metropolis(2), **options)
    assert short.p_value < 1e-10 and "too close" in repr(short)
