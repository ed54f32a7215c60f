"""The taper, which lets the final phase follow a funnel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SEED, assert_calibrated, assert_right, assert_same
from scipy import stats
from test_necks import Y, log_z_of, model_of

import jaxnest as jn
from jaxnest.core import fits, importance
from jaxnest.core.slots import Samples
from jaxnest.geometry import taper
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.peaks import blank_peaks
from jaxnest.geometry.torus import blank_seam

NDIM, COUNT, COMPONENTS = 6, 2000, 4
CHART = Chart(periodic=(False,) * NDIM, normal=(True,) * NDIM)
LAST_AXIS = np.arange(NDIM) == NDIM - 1
FEW = 0.5 * Y[1::4]


def funnel(kind, count=COUNT, seed=SEED):
    """Samples of a posterior with ln Z = 0, whose last axis sets a scale."""
    z = np.random.default_rng(seed).normal(size=(count, NDIM))
    log_scale, points = 2 * z[:, -1:] - 3, z.copy()
    narrow = slice(0 if kind == "all narrow" else 1, -1)
    centre = {"all narrow": 1, "about a mean": z[:, :1], "tilted": z[:, -1:]}[kind]
    points[:, narrow] = centre + np.exp(log_scale) * z[:, narrow]
    log_density = stats.norm.logpdf(z).sum(axis=1) - z[:, narrow].shape[1] * log_scale[:, 0]
    return Samples(points, log_density - stats.norm.logpdf(points).sum(axis=1))


def fitted(kind, axis=LAST_AXIS):
    others, seam = funnel(kind, seed=SEED + 1), blank_seam(CHART.periodic, jnp)
    return fits.best_fit(funnel(kind), *others, seam, CHART, COMPONENTS, axis)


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


@pytest.mark.parametrize("kind", ["all narrow", "about a mean", "tilted"])
def test_a_funnel_is_found_and_fitted(kind):
    np.testing.assert_array_equal(fits.funnel_in(funnel(kind), CHART), LAST_AXIS)
    divergence, without = (fitted(kind, LAST_AXIS & flag)[1] for flag in (True, False))
    assert divergence < 0.2 and without > 1


def test_other_posteriors_show_no_funnel():
    points = np.random.default_rng(SEED).normal(5, 0.1, (COUNT, NDIM))
    log_density = stats.norm.logpdf(points, 5, 0.1).sum(axis=1)
    far_in_the_tail = log_density - stats.norm.logpdf(points).sum(axis=1)
    some_unknown = np.where(points[:, 0] > 5, -np.inf, far_in_the_tail)
    with np.errstate(invalid="ignore"):
        for values in far_in_the_tail, some_unknown, np.full(COUNT, -np.inf):
            assert not fits.funnel_in(Samples(points, values), CHART).any()


def test_a_peak_beside_a_funnel_keeps_its_shape():
    mixture, peaks, width = fitted("tilted")[0], blank_peaks(NDIM, np), 0.003
    assert mixture.space.taper.axis.any()
    peaks = peaks._replace(
        shape=peaks.shape.scaled(width)._replace(centre=peaks.shape.centre + 0.5)
    )
    peaks.shape.centre[:, :-1] += 0.5
    proposal = importance.with_peaks(mixture, peaks, 0.5 * (np.arange(len(peaks.height)) == 0))
    points = np.random.default_rng(SEED).normal(peaks.shape.centre[0], width, (200, NDIM))
    found = importance.log_density(proposal, blank_seam(CHART.periodic, jnp), points, CHART)
    wanted = stats.norm.logpdf(points, peaks.shape.centre[0], width) - stats.norm.logpdf(points)
    assert np.median(found - wanted.sum(axis=1)) == pytest.approx(np.log(0.5), abs=0.2)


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
