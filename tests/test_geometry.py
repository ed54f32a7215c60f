import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, UNLIKELY
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.spatial.distance import cdist

import jaxnest as jn
from jaxnest.geometry.circle import find_seam, wrap
from jaxnest.geometry.clusters import find_clusters
from jaxnest.geometry.ellipsoids import bootstrapped_bound, sphere
from jaxnest.geometry.factors import cholesky_with_inverse, gram_schmidt_with_inverse
from jaxnest.geometry.mixture import draw_white, fit_mixture, mixture_log_density
from jaxnest.geometry.near import BOXES, count_balls, make_region, try_region
from jaxnest.geometry.radius import draw_membership
from jaxnest.geometry.tails import fit_squeeze
from jaxnest.numerics.sums import running_sum, sum_short_axis, sums

METRICS = {"euclidean": "euclidean", "supremum": "chebyshev"}
point_sets = arrays(float, (12, 3), elements=st.floats(2**-20, 1 - 2**-20))


def brute_force_radius(points, resamples, norm):
    distances = cdist(points, points, METRICS[norm])
    return max(distances[:, chosen].min(axis=1).max() for chosen in resamples)


@pytest.mark.parametrize("norm", METRICS)
@pytest.mark.parametrize(("count", "ndim", "resamples"), [(400, 2, 50), (60, 40, 70), (5, 1, 1)])
def test_radius_equals_brute_force(norm, count, ndim, resamples):
    rng = np.random.default_rng(0)
    for _ in range(5):
        points = rng.random((count, ndim)) ** 3
        indices = rng.integers(count, size=(resamples, count))
        radius = jn.bootstrap_radius(KEY, points, norm=norm, resamples=indices)
        assert radius == pytest.approx(brute_force_radius(points, indices, norm), rel=1e-12)


@given(
    point_sets, arrays(int, (7, 12), elements=st.integers(0, 11)), st.sampled_from(list(METRICS))
)
def test_radius_on_any_points(points, indices, norm):
    radius = jn.bootstrap_radius(KEY, points, norm=norm, resamples=indices)
    assert radius == pytest.approx(brute_force_radius(points, indices, norm), abs=1e-12)


def test_drawn_resamples_are_a_bootstrap():
    rng = np.random.default_rng(1)
    points = rng.random((60, 3))
    ours = jax.vmap(lambda key: jn.bootstrap_radius(key, points))(jax.random.split(KEY, 300))
    plain = [brute_force_radius(points, rng.integers(60, size=(50, 60)), "euclidean") for _ in ours]
    assert stats.ks_2samp(np.round(ours, 10), np.round(plain, 10), method="asymp").pvalue > UNLIKELY


def test_jackknife_is_the_largest_neighbour_distance():
    points = np.random.default_rng(0).random((50, 3))
    expected = np.sort(cdist(points, points), axis=1)[:, 1].max()
    assert jn.bootstrap_radius(KEY, points, method="jackknife") == pytest.approx(expected)


def test_radius_keeps_its_digits_for_small_distant_modes(float32):
    rng = np.random.default_rng(0)
    points = (np.repeat([[0.1], [0.9]], 100, axis=0) + 1e-4 * rng.random((200, 2))).astype("f4")
    indices = rng.integers(200, size=(50, 200))
    expected = brute_force_radius(points, indices, "euclidean")
    assert jn.bootstrap_radius(KEY, points, resamples=indices) == pytest.approx(expected, rel=1e-5)


def test_radius_memory_does_not_grow_as_resamples_times_pairs():
    lowered = jn.bootstrap_radius.lower(KEY, jnp.zeros((1000, 3)), num_resamples=200)
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 8 * 8 * 1000**2


# Overlapping balls, one in a corner, one on a face, and one alone.
CENTRES = np.array([[0.3, 0.3], [0.35, 0.3], [0.33, 0.38], [0.02, 0.97], [0.99, 0.5], [0.7, 0.8]])
RADIUS = 0.12


def uniformity_p_value(points, norm):
    """Chi-square over a grid whose cells' shares of the union come from a finer grid."""
    assert np.all(cdist(points, CENTRES, METRICS[norm]).min(axis=1) <= RADIUS + 1e-6)
    assert np.all((points > 0) & (points < 1))
    axis = (np.arange(1000) + 0.5) / 1000
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    inside = grid[cdist(grid, CENTRES, METRICS[norm]).min(axis=1) < RADIUS]
    areas, counts = (np.histogram2d(*p.T, 20, [(0, 1)] * 2)[0] for p in (inside, np.array(points)))
    used = areas > 200
    return stats.chisquare(
        counts[used], areas[used] * counts[used].sum() / areas[used].sum()
    ).pvalue


@pytest.mark.parametrize("norm", METRICS)
@pytest.mark.parametrize("variant", [1, 2, None])
def test_draw_near_is_uniform_on_the_union(norm, variant):
    points, keep = jn.draw_near(KEY, CENTRES, RADIUS, 100_000, norm=norm, variant=variant)
    assert keep.sum() > 10_000
    assert uniformity_p_value(points[keep], norm) > UNLIKELY


def test_uniformity_check_catches_missing_thinning():
    parts = [
        jn.draw_near(key, centre[None], RADIUS, 5000, variant=2)
        for key, centre in zip(jax.random.split(KEY, 6), CENTRES)
    ]
    points = np.concatenate([points[keep] for points, keep in parts])
    assert uniformity_p_value(points, "euclidean") < 1e-20


def test_overlapping_boxes_are_uniform_with_the_stated_volume():
    ball, groups = sphere(jnp.zeros(2), RADIUS), jnp.array([0, 1, 1, 2, 3, 3])
    region = make_region(jnp.array(CENTRES), ball, "euclidean", groups=groups, envelope=BOXES)
    points, keep = jax.jit(try_region, static_argnums=(2, 3))(KEY, region, 100_000, "euclidean")
    assert uniformity_p_value(points[keep], "euclidean") > UNLIKELY
    area = np.mean(cdist(stats.qmc.Sobol(2, seed=0).random(2**17), CENTRES).min(axis=1) < RADIUS)
    assert keep.mean() * np.exp(region.log_volume) == pytest.approx(area, rel=0.02)


@pytest.mark.parametrize("radius", [0.01, 0.6])
def test_draw_near_picks_the_cheaper_variant(radius):
    kept = [jn.draw_near(KEY, CENTRES, radius, 5000, variant=v)[1].sum() for v in (None, 1, 2)]
    assert kept[0] == max(kept) > 2 * min(kept)


@given(point_sets)
def test_bootstrapped_ellipsoid_holds_any_points(points):
    bound = jax.jit(bootstrapped_bound)(jnp.array(points), draw_membership(KEY, 12, 12))
    assert np.all(bound.squared_norm(points) <= 1 + 1e-6)


@given(point_sets)
def test_seam_keeps_clear_of_the_points(points):
    periodic = (True, False, True)
    unrolled = wrap(points - find_seam(jnp.array(points), periodic), periodic)
    np.testing.assert_array_equal(unrolled[:, 1], points[:, 1])
    assert np.all(np.abs(unrolled[:, ::2] - 0.5) <= 0.5 - 0.5 / 12 + 1e-9)


def test_metric_ignores_the_offsets_of_clusters():
    rng = np.random.default_rng(0)
    covariance = 1e-4 * np.array([[1, 0.8], [0.8, 1]])
    noise = rng.uniform(-(3**0.5), 3**0.5, (400, 2)) @ np.linalg.cholesky(covariance).T
    points = jnp.array(np.repeat([[0.2, 0.8], [0.8, 0.2]], 200, axis=0) + noise)
    metric = jax.jit(find_clusters)(points, sphere(jnp.zeros(2), 1.0)).metric
    np.testing.assert_allclose(metric.axes.T @ metric.axes, covariance, rtol=0.2)


@pytest.mark.parametrize("ndim", [2, 6])
def test_mixture_draws_follow_its_density(ndim):
    rng = np.random.default_rng(0)
    target = stats.multivariate_normal(np.zeros(ndim), 0.5 + 0.5 * np.eye(ndim))
    points = jnp.array(target.rvs(3000, rng))
    mixture = jax.jit(fit_mixture, static_argnums=3)(points, target.logpdf(points), points, 4)
    white = jax.jit(draw_white)(mixture, jnp.array(rng.random((ndim + 2, 100_000))))
    draws = mixture.frame.unwhiten(white)
    weights = np.exp(target.logpdf(draws) - jax.jit(mixture_log_density)(mixture, draws))
    assert abs(weights.mean() - 1) < 4.5 * stats.sem(weights) < 0.01


@pytest.mark.parametrize("places", [(0, 1, 2, 3), (0, 15, 16, 42), (32, 33, 35, 40)])
def test_empty_room_in_a_mixture_changes_no_density(places):
    points = jnp.array(np.random.default_rng(0).laplace(size=(1000, 3)))
    compact = jax.jit(fit_mixture, static_argnums=3)(points, -abs(points).sum(1), points, 4)
    source, weights = np.zeros(43, int), np.zeros(43)
    source[list(places)], weights[list(places)] = range(4), compact.weights
    components = jax.tree.map(lambda leaf: leaf[source], compact.components)
    roomy = compact._replace(components=components, weights=weights)
    got, wanted = (jax.jit(mixture_log_density)(each, 20 * points) for each in (roomy, compact))
    np.testing.assert_allclose(got, wanted, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.bootstrap_radius(KEY, CENTRES, norm="l1"), "Unknown norm"),
        (lambda: jn.bootstrap_radius(KEY, CENTRES, method="other"), "Unknown method"),
        (lambda: jn.bootstrap_radius(KEY, CENTRES[0]), r"shape \(N, ndim\)"),
        (lambda: jn.draw_near(KEY, CENTRES, 0.1, 10, variant=3), "Unknown variant"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_triangular_factors_match_numpy():
    tall = np.random.default_rng(0).normal(size=(30, 6))
    expected = np.linalg.cholesky(tall.T @ tall).T
    for upper, inverse in (
        cholesky_with_inverse(jnp.array(tall.T @ tall)),
        gram_schmidt_with_inverse(jnp.array(tall)),
    ):
        np.testing.assert_allclose(upper, expected, atol=1e-12)
        np.testing.assert_allclose(inverse, np.linalg.inv(expected), atol=1e-12)


@pytest.mark.parametrize("norm", METRICS)
@pytest.mark.parametrize("size", [0.1, 1e-9], ids=["one cloud", "tiny distant modes"])
def test_many_balls_are_counted_at_any_scale(norm, size):
    rng, modes = np.random.default_rng(0), np.repeat([[0.4], [0.5]], 250, axis=0)
    centres, points = modes + size * rng.random((2, 500, 5))
    ball = sphere(jnp.array(centres.mean(axis=0)), 0.4 * size)
    counts = count_balls(make_region(jnp.array(centres), ball, norm), jnp.array(points), norm)
    distances = cdist(points, centres, METRICS[norm]) / (0.4 * size)
    least, most = (np.sum(distances <= edge, axis=1) for edge in (1 - 1e-5, 1 + 1e-5))
    assert np.all((least <= counts) & (counts <= most)) and least.mean() > 2


@given(point_sets)
def test_sums_match_numpy(points):
    values, mask = points[:, 0], points[:, 1] > 0.5
    np.testing.assert_allclose(sum_short_axis(points, 1), points.sum(axis=1))
    np.testing.assert_allclose(sums(jnp.array(values), jnp.array(mask)), [values.sum(), mask.sum()])
    np.testing.assert_array_equal(running_sum(mask), np.cumsum(mask))
    np.testing.assert_allclose(running_sum(values), np.cumsum(values))
    np.testing.assert_allclose(jax.vmap(running_sum)(points), np.cumsum(points, axis=1))


def test_long_running_sum_keeps_its_digits(float32):
    values = np.full(10**6, 1 / 400, "f4")
    np.testing.assert_allclose(running_sum(values), np.cumsum(values, dtype=float), rtol=1e-6)


def test_heavy_tails_are_squeezed_and_the_density_follows():
    rng = np.random.default_rng(0)
    points = np.c_[rng.standard_t(2, (2000, 4)), rng.normal(size=2000)]
    squeeze = jax.jit(fit_squeeze)(points)
    assert np.all(squeeze.rate[:4] > 0) and squeeze.rate[4] == 0
    y = squeeze.apply(points[:5])
    np.testing.assert_allclose(squeeze.undo(y), points[:5], atol=1e-12)

    def log_density(one):
        def undo(one):
            return squeeze.undo(one[None])[0]

        return -jnp.sum(undo(one) ** 2) / 2 + jnp.linalg.slogdet(jax.jacfwd(undo)(one))[1]

    expected = jax.jit(jax.vmap(jax.value_and_grad(log_density)))(y)
    found = squeeze.density(points[:5], -np.sum(points[:5] ** 2, axis=1) / 2, -points[:5])
    for a, b in zip(found, expected):
        np.testing.assert_allclose(a, b, rtol=1e-9)
    thin = points[:, :1] * [1, 2, 1, 3, 1] + 1e-3 * points[:, 4:] * points[:, ::-1]
    assert not jax.jit(fit_squeeze)(thin + points[:, 4:] * [1, 0, 2, 0, 3]).rate.any()
