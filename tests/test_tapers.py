"""The taper, which lets the final phase follow a funnel or a bent ridge."""

import jax
import numpy as np
import pytest
from cases import KEY, SEED, assert_calibrated, assert_right, assert_same
from jax.scipy.stats import norm
from scipy import special, stats
from test_necks import Y, log_z_of, model_of

import jaxnest as jn
from jaxnest.core import fits, importance
from jaxnest.core.slots import Samples
from jaxnest.geometry import taper
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.peaks import blank_peaks
from jaxnest.geometry.spine import find_spine
from jaxnest.geometry.torus import blank_seam

NDIM, COUNT, COMPONENTS = 6, 2000, 4
CHART = Chart(periodic=(False,) * NDIM, normal=(True,) * NDIM)
SEAM, CAP = blank_seam(CHART.periodic, np), 100
LAST_AXIS = np.arange(NDIM) == NDIM - 1
FEW, FEW_PRODUCTS = 0.5 * Y[1::4], 0.6 * Y[1::2]


def funnel(kind, count=COUNT, seed=SEED):
    """Samples of a posterior with ln Z = 0, whose last axis sets a scale."""
    z = np.random.default_rng(seed).normal(size=(count, NDIM))
    log_scale, points = 2 * z[:, -1:] - 3, z.copy()
    narrow, centre = {
        "all narrow": (slice(0, -1), 1),
        "about a mean": (slice(1, -1), z[:, :1]),
        "tilted": (slice(1, -1), z[:, -1:]),
        "before wide axes": (slice(0, 3), 1),
    }[kind]
    points[:, narrow] = centre + np.exp(log_scale) * z[:, narrow]
    log_density = stats.norm.logpdf(z).sum(axis=1) - z[:, narrow].shape[1] * log_scale[:, 0]
    return Samples(points, log_density - stats.norm.logpdf(points).sum(axis=1))


def ridge(count=COUNT, seed=SEED, reach=np.inf):
    """Samples of a posterior with ln Z = 0, whose last axis sets the centre of the others."""
    rng = np.random.default_rng(seed)
    along = stats.truncnorm(-reach, reach).rvs((count, 1), rng)
    centre = np.exp(along * np.linspace(-0.3, 0.3, NDIM - 1))
    points = np.hstack([rng.normal(centre, 0.01), along])
    log_ratios = stats.norm.logpdf(points[:, :-1], centre, 0.01) - stats.norm.logpdf(points[:, :-1])
    return Samples(points, log_ratios.sum(axis=1))


def fitted(kind, axis=LAST_AXIS):
    judges = funnel(kind, seed=SEED + 1)
    return fits.best_fit(funnel(kind), *judges, SEAM, CHART, COMPONENTS, axis)[0]


def weights_at(samples, mixture):
    """Capped, as in a run. Their mean is 1 for a perfect fit."""
    found = importance.log_density(mixture, SEAM, samples.points, CHART)
    return np.exp(np.minimum(samples.log_likelihood - found, np.log(CAP)))


@pytest.mark.parametrize("is_in_cube", [False, True])
def test_a_taper_can_be_undone_and_knows_its_volume(is_in_cube):
    points = funnel("about a mean").points
    fit = jax.jit(taper.fit_taper)(points, LAST_AXIS, is_in_cube)
    beyond_the_knots = points[:50] * np.where(LAST_AXIS, 2, 1)
    tube, log_volume = jax.jit(fit.to_tube)(beyond_the_knots)
    back, same_volume = jax.jit(fit.from_tube)(tube)
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda x: fit.from_tube(x[None])[0][0])))(tube)
    np.testing.assert_allclose(back, beyond_the_knots, atol=1e-9)
    np.testing.assert_allclose([log_volume, same_volume], [np.linalg.slogdet(slopes)[1]] * 2)


@pytest.mark.parametrize("kind", ["all narrow", "about a mean", "tilted", "before wide axes"])
def test_a_funnel_is_found_and_fitted(kind):
    np.testing.assert_array_equal(fits.spine_of(funnel(kind), CHART), LAST_AXIS)
    fresh = funnel(kind, 20_000, SEED + 2)
    tapered, plain = (weights_at(fresh, fitted(kind, LAST_AXIS & flag)) for flag in (True, False))
    assert tapered.mean() < 1.4 and plain.mean() > 4


def test_the_neck_puts_no_noise_into_an_axis_that_stays_wide():
    points = funnel("before wide axes").points
    tube = jax.jit(taper.fit_taper)(points, LAST_AXIS, False).to_tube(points)[0]
    assert np.corrcoef(tube[:, 3], points[:, 3])[0, 1] > 0.98


def test_a_taper_of_nans_is_not_chosen_even_where_all_fits_are_poor(monkeypatch):
    def broken(points, axis, _):
        blank = taper.blank_taper(NDIM)
        return blank._replace(axis=axis, log_widths=blank.log_widths * np.nan)

    monkeypatch.setattr(fits, "fit_taper", broken)
    samples = Samples(*(each[:300] for each in funnel("tilted")))
    too_high = samples.log_likelihood + 1000
    mixture = fits.best_fit(samples, samples.points, too_high, SEAM, CHART, 2, LAST_AXIS)[0]
    assert np.isfinite(weights_at(samples, mixture)).all()


@pytest.mark.parametrize("wrap", [lambda find: find, jax.jit], ids=["host", "fused"])
def test_a_bend_is_found_but_not_in_a_straight_ridge_or_between_modes(wrap):
    find, (points, _) = wrap(lambda x: find_spine(x, np.zeros(COUNT))), ridge()
    noise = 0.01 * np.random.default_rng(SEED + 1).normal(size=points.shape)
    assert find(points).sum() == 1
    as_if_periodic = np.arange(NDIM) == 0
    assert find(points * ~as_if_periodic)[1:].sum() == 1
    assert not find(points[:, -1:] + noise).any()
    assert not find(np.tile(points[:, -1:], NDIM)).any()
    assert not find(noise + (np.arange(COUNT) % 4 == 0)[:, None]).any()


def test_a_taper_reaches_beyond_the_samples_of_a_bent_ridge():
    """The samples lack 2% of it, as those of walks that do not mix along it would."""
    whole = ridge(20_000, SEED + 2)
    short = ridge(reach=2.33), *ridge(seed=SEED + 1, reach=2.33)

    def missed(axis):
        mixture = fits.best_fit(*short, SEAM, CHART, COMPONENTS, axis)[0]
        return np.mean(weights_at(whole, mixture) > 0.99 * CAP)

    assert missed(LAST_AXIS) < 0.009 < missed(LAST_AXIS & False)


def test_other_posteriors_show_no_funnel():
    points = np.random.default_rng(SEED).normal(5, 0.1, (COUNT, NDIM))
    log_density = stats.norm.logpdf(points, 5, 0.1).sum(axis=1)
    far_in_the_tail = log_density - stats.norm.logpdf(points).sum(axis=1)
    some_unknown = np.where(points[:, 0] > 5, -np.inf, far_in_the_tail)
    with np.errstate(invalid="ignore"):
        for values in far_in_the_tail, some_unknown, np.full(COUNT, -np.inf):
            assert not fits.spine_of(Samples(points, values), CHART).any()


@pytest.mark.parametrize("along", [0.5, 20.0], ids=["beside it", "far beyond it"])
def test_a_peak_near_a_funnel_keeps_its_shape(along):
    mixture, peaks, width = fitted("tilted"), blank_peaks(NDIM, np), 0.003
    assert mixture.space.taper.axis.any()
    peaks = peaks._replace(
        shape=peaks.shape.scaled(width)._replace(centre=peaks.shape.centre + 0.5)
    )
    peaks.shape.centre[:, :-1] += 0.5
    peaks.shape.centre[:, -1] = along
    proposal = importance.with_peaks(mixture, peaks, 0.5 * (np.arange(len(peaks.height)) == 0))
    points = np.random.default_rng(SEED).normal(peaks.shape.centre[0], width, (200, NDIM))
    found = importance.log_density(proposal, SEAM, points, CHART)
    wanted = stats.norm.logpdf(points, peaks.shape.centre[0], width) - stats.norm.logpdf(points)
    assert np.median(found - wanted.sum(axis=1)) == pytest.approx(np.log(0.5), abs=0.2)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
@pytest.mark.parametrize("overflow", [np.nan, np.inf])
@pytest.mark.parametrize("log_density", [2500.0, 0.0], ids=["astray", "as if it had mass"])
def test_overflow_is_no_fault_in_a_draw_that_is_thrown_far_out(overflow, log_density, monkeypatch):
    draw_evenly = importance.draw_evenly

    def with_one_far_out(*args):
        draws = jax.tree.map(np.array, draw_evenly(*args))
        draws.points[0], draws.log_density[0], draws.valid[0] = 50, log_density, True
        return draws

    def log_likelihood(x):
        return jax.numpy.where(x[0] > 30, overflow, norm.logpdf(x).sum())

    monkeypatch.setattr(importance, "draw_evenly", with_one_far_out)
    result = jn.run(KEY, jn.Model(log_likelihood, jn.priors.Normal(np.zeros(2))))
    assert (result.converged and result.num_nan == 0) == (log_density > 0)


@pytest.mark.extended
def test_a_run_in_a_long_neck_is_precise_and_resumes_bit_for_bit(tmp_path):
    model = model_of(FEW)
    state = jn.init(KEY, model, target_error=0.002, max_evals=10**7)
    while not state.refinement.num_draws:
        state = jn.step(state, model)
    jn.save(tmp_path / "state.npz", state)
    saved = jn.load(tmp_path / "state.npz", model)
    assert state.refinement.mixture.space.taper.axis.any()
    assert_same(saved.refinement.mixture, state.refinement.mixture)
    result = jn.resume(state, model)
    assert_same(result, jn.resume(saved, model))
    assert_right(result, log_z_of(FEW))
    assert result.num_evals - state.num_evals < 100_000


@pytest.mark.slow
@pytest.mark.parametrize("run", [jn.run, jax.jit(jn.run)], ids=["host", "fused"])
def test_error_bars_in_a_long_neck_are_true(run):
    runs = [run(key, model_of(FEW)) for key in jax.random.split(KEY, 40)]
    estimates, errors = np.array([(each.log_z, each.log_z_err) for each in runs]).T
    assert np.median(errors) < 0.002
    assert_calibrated(estimates, errors, log_z_of(FEW))


def gain_case():
    """Data fix only the products of one gain and five values."""
    gains = np.linspace(0.3, 3, 8001)[1::2, None]
    given = stats.norm.logpdf(FEW_PRODUCTS, 0, np.hypot(gains, 0.01)).sum(axis=1)
    prior = jn.priors.Uniform(0.3, 3.0), jn.priors.Normal(0 * FEW_PRODUCTS)
    model = jn.Model(lambda p: norm.logpdf(FEW_PRODUCTS, p[0] * p[1], 0.01).sum(), prior)
    return model, special.logsumexp(given, b=1 / len(gains))


@pytest.mark.slow
@pytest.mark.parametrize("tapers", [True, False])
def test_a_bent_ridge_is_precise_only_with_a_taper(tapers, monkeypatch):
    if not tapers:
        monkeypatch.setattr(fits, "find_spine", lambda points, _: np.zeros(points.shape[1], bool))
    model, log_z = gain_case()
    runs = [jn.run(key, model) for key in jax.random.split(KEY, 40)]
    misses, errors = np.array([(each.log_z - log_z, each.log_z_err) for each in runs]).T
    assert (np.median(abs(misses)) < 0.0013) == tapers  # as a rule 0.0007, and 0.0024 without
    assert np.sum(abs(misses) > 4 * errors) <= 3


@pytest.mark.slow
def test_a_target_is_met_on_a_bent_ridge():
    model, log_z = gain_case()
    for key in jax.random.split(KEY, 6):
        result = jn.run(key, model, target_error=0.002)
        assert result.log_z_err <= 0.002
        assert result.log_z == pytest.approx(log_z, abs=0.01)
