"""Thin arms of a posterior, which a frugal run's surrogate cannot resolve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, UNLIKELY, assert_right, assert_same
from scipy import special, stats
from test_frugal import FLAT, screen_at

import jaxnest as jn
from jaxnest.core import feelers, settings
from jaxnest.geometry.chart import Chart, Traits
from jaxnest.geometry.ellipsoids import Ellipsoid

TIMES, FLUX_SCALE = np.linspace(-59, 59, 60), 30.0
IMPACTS, DURATIONS = (1e-3, 3.0), (1.0, 1e3)


def brightening(impact, duration):
    squared = impact**2 + (TIMES / duration) ** 2
    return (squared + 2) / (squared * (squared + 4)) ** 0.5 - 1


FLUXES = 1.2 * brightening(0.03, 50.0) + 5


def microlensing(p):
    """A faint star that passes closer and more slowly fits nearly as well, along a thin arm."""
    fit = p["star"] * brightening(p["impact"], p["duration"]) + p["baseline"]
    return -jnp.sum((FLUXES - fit) ** 2) / 2


FLUX = jn.priors.Normal(0.0, FLUX_SCALE)
SCALES = {"impact": jn.priors.LogUniform(*IMPACTS), "duration": jn.priors.LogUniform(*DURATIONS)}
LENS = jn.Model(microlensing, SCALES | {"star": FLUX, "baseline": FLUX})


@pytest.fixture(scope="module")
def lens_log_z():
    """The fluxes in closed form, and the rest on a grid."""
    impacts = np.geomspace(*IMPACTS, 2401)[1::2, None]

    def given(duration):
        shapes = brightening(impacts, duration)
        designs = np.stack([shapes, np.ones_like(shapes)], axis=1)
        precision, overlaps = designs @ designs.mT + np.eye(2) / FLUX_SCALE**2, designs @ FLUXES
        fit = np.sum(overlaps * np.linalg.solve(precision, overlaps[..., None])[..., 0], axis=1)
        return (fit - FLUXES @ FLUXES - np.linalg.slogdet(precision * FLUX_SCALE**2)[1]) / 2

    values = np.array([*map(given, np.geomspace(*DURATIONS, 1201)[1::2])])
    return special.logsumexp(values, b=1 / values.size)


def test_draws_with_feelers_are_exact_and_reach_what_the_screen_passes_over():
    screen, proposal, seam = screen_at([0.5, 0.5])
    chart, size, tip = Chart(FLAT, FLAT), 200_000, np.array([2.2, 0])
    blank = feelers.blank_feelers(settings.configure(Traits(FLAT, FLAT, False), {})[0], jnp)
    axes = blank.shapes.axes + np.eye(2)
    shapes = Ellipsoid(blank.shapes.centre + tip, axes * 0.1, axes / 0.1)
    four = blank._replace(shapes=shapes, share=blank.share + 1 / 8)
    words = jax.random.bits(KEY, (4,), np.uint32)
    draws = feelers.draw(four, screen, proposal, seam, words, chart, size)
    found = feelers.log_density(four, screen, proposal, seam, draws.points, chart)
    has_digits = draws.valid & np.all(abs(draws.points - 0.5) < 0.4999, axis=1)
    np.testing.assert_allclose(found[has_digits], draws.log_density[has_digits], atol=1e-3)

    def weights(centre, width):
        normal = special.ndtri(np.asarray(draws.points))
        log_ratio = stats.norm.logpdf(normal, centre, width) - stats.norm.logpdf(normal)
        return np.exp(log_ratio.sum(axis=1) - draws.log_density) * draws.valid * draws.factor

    def z_and_error(values):
        parts = np.split(np.asarray(values), [size // 8])
        error = np.sqrt(sum(len(part) * part.var() for part in parts)) / size
        return (values.mean() - 1) / error, error

    at_tip = proposal.frame.unwhiten(tip[None])
    for centre, width in ((0, 0.2), (at_tip, 0.05), (at_tip, 0.3)):
        z, error = z_and_error(weights(centre, width))
        assert abs(z) < stats.norm.isf(UNLIKELY) and error < 0.05
    assert weights(at_tip, 0.05)[size // 8 :].mean() < 0.1


def misses_and_errors(log_z):
    runs = [jn.run(key, LENS, frugal=True, num_live=400) for key in jax.random.split(KEY, 12)]
    return np.array([(run.log_z - log_z, run.log_z_err) for run in runs]).T


def assert_hold_the_arm(misses, errors):
    """They still lose about 2% of Z, and without feelers 7%."""
    assert np.median(errors) < 0.04
    assert misses.mean() > -0.035
    assert np.median(abs(misses / errors)) < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_frugal_runs_follow_a_thin_arm(lens_log_z):
    assert_hold_the_arm(*misses_and_errors(lens_log_z))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_without_repeats_they_lose_it(lens_log_z, monkeypatch):
    monkeypatch.setattr(feelers, "_BY_CHANCE", np.inf)
    with pytest.raises(AssertionError):
        assert_hold_the_arm(*misses_and_errors(lens_log_z))


@pytest.mark.slow
def test_a_fused_run_follows_it_too(lens_log_z):
    assert_right(jax.jit(lambda key: jn.run(key, LENS, frugal=True))(KEY), lens_log_z, 0.1, 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_a_budget_that_ends_the_search_keeps_the_last_draws_and_resumes(tmp_path):
    options, path = {"frugal": True, "num_live": 400}, tmp_path / "run.npz"
    for key in jax.random.split(KEY, 5):  # now and then, the first feelers miss the arm
        state = jn.init(key, LENS, **options)
        while not (state.done or state.refinement.repeats):
            state = jn.step(state, LENS)
        if not state.done:
            break
    budget = int(state.num_evals) + 2000
    stopped = jn.run(key, LENS, checkpoint=path, max_evals=budget, **options)
    assert stopped.log_z == jn.finish(state, LENS).log_z
    assert stopped.log_z_err >= 2 * state.refinement.feelers.found > 0
    jn.run(key, LENS, checkpoint=path, max_evals=budget + 8000, **options)
    assert_same(jn.run(key, LENS, checkpoint=path, **options), jn.run(key, LENS, **options))
