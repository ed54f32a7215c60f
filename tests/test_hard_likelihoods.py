"""Plateaus, NaN, coarse floats and degenerate shapes, in float32.

The cases are branches of one likelihood, so each sampler compiles once for all of them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SEED, assert_right
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest import Status
from jaxnest.core import fits, importance, resolution
from jaxnest.core.slots import Samples
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.space import Space
from jaxnest.geometry.torus import blank_seam

pytestmark = [
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("ignore:The (check of|log-likelihood was NaN)"),
]


def peak(u, mean=0.4, sd=0.02):
    return jnp.sum(norm.logpdf(u, mean, sd))


def in_disc(u, radius):
    return jnp.sum((u - 0.6) ** 2) < radius**2


def two_modes(u):
    return jnp.logaddexp(peak(u, 0.3, 0.04), peak(u, 0.8, 0.005)) - math.log(2)


SOLVABLE = {
    "constant": (lambda u: -3.0, -3.0),
    "terraces": (lambda u: jnp.floor(5 * u[0]), special.logsumexp(range(5), b=0.2)),
    "mesa": (
        lambda u: jnp.where(in_disc(u, 0.1), 4.0, 0),
        math.log1p(0.01 * math.pi * math.expm1(4)),
    ),
    "island in -inf": (
        lambda u: jnp.where(in_disc(u, 0.015), 0, -jnp.inf),
        math.log(math.pi * 0.015**2),
    ),
    "island in a floor": (
        lambda u: jnp.where(in_disc(u, 0.015), 0, -1e30),
        math.log(math.pi * 0.015**2),
    ),
    "two floors": (
        lambda u: jnp.where(u[0] < 0.4, -jnp.inf, jnp.where(u[1] < 0.4, -1e30, peak(u))),
        -math.log(4),
    ),
    "NaN": (lambda u: peak(u) + 0 * jnp.log(u[0] - u[1]), -math.log(2)),
    "large offset": (lambda u: peak(u) + 3e5, 3e5),
    "unused parameter": (lambda u: peak(u[0], sd=1e-3), 0.0),
    "thin ridge": (lambda u: norm.logpdf(u[0] - 0.3 - 0.4 * u[1], 0, 1e-4), 0.0),
    "peak on a face": (lambda u: peak(u, jnp.array([1.0, 0.5]), 0.01), -math.log(2)),
    "peak in a corner": (lambda u: -1e8 * jnp.sum(u), -2 * math.log(1e8)),
    "narrow second mode": (two_modes, 0.0),
}
UNSOLVABLE = {
    "nowhere finite": (lambda u: -jnp.inf, Status.NO_SUPPORT),
    "only a floor": (lambda u: -1e30, Status.NO_SUPPORT),
    "+inf": (
        lambda u: jnp.where(in_disc(u, 0.01), jnp.inf, peak(u, 0.6)),
        Status.INFINITE_LIKELIHOOD,
    ),
    "peak below a float's width": (lambda u: peak(u, 0.7, 1e-8), Status.FLOAT_RESOLUTION),
    "peak at the last float": (lambda u: -1e8 * (1 - u[0]), Status.FLOAT_RESOLUTION),
    "huge offset": (lambda u: peak(u) - 1e8, Status.FLOAT_RESOLUTION),
}
CASES = SOLVABLE | UNSOLVABLE
SAMPLERS = [
    jn.Auto(),
    *(
        pytest.param(sampler, marks=pytest.mark.slow)
        for sampler in (jn.MLFriends(), jn.Slice(), jn.MultiEllipsoid(), jn.FriendsWalk())
    ),
]


def log_likelihood(u, index):
    branches = [lambda u, fn=fn: jnp.float32(fn(u)) for fn, _ in CASES.values()]
    return jax.lax.switch(index, branches, u)


def hard_model(name, prior=None):
    return jn.Model(
        log_likelihood, prior or jn.priors.Uniform([0, 0], [1, 1]), (list(CASES).index(name),)
    )


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_right(sampler, name):
    if name == "narrow second mode" and sampler != jn.Auto() and sampler != jn.MLFriends():
        pytest.skip("only the friends' regions refill a mode of a few points")
    result = jn.run(KEY, hard_model(name), sampler=sampler)
    assert_right(result, SOLVABLE[name][1], slack=0.005)
    assert abs(result.classic_log_z - SOLVABLE[name][1]) <= 4.5 * result.classic_log_z_err + 0.01
    assert result.weights.sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", ["constant", "terraces", "island in -inf", "two floors", "NaN"])
@pytest.mark.parametrize(
    "sampler",
    [
        jn.Metropolis(40),
        pytest.param(jn.RadFriends(), marks=pytest.mark.slow),
        pytest.param(jn.SupFriends(), marks=pytest.mark.slow),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_plateaus_with_the_papers_samplers(sampler, name):
    assert_right(jn.run(KEY, hard_model(name), sampler=sampler), SOLVABLE[name][1], slack=0.005)


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_flagged(name):
    status = UNSOLVABLE[name][1]
    with pytest.warns(jn.RunWarning, match=status.message[:40].replace("+", r"\+")):
        result = jn.run(KEY, hard_model(name), max_evals=2e6)
    assert result.status == status and not result.converged
    assert status.message in result.summary()


def test_coarse_parameters_are_flagged():
    """The cube is fine enough here, but floats the size of a Julian date are not."""
    model = jn.Model(
        lambda t: peak(t - 2_450_000, 5.0, 0.1), jn.priors.Uniform(2_450_000, 2_450_010)
    )
    with pytest.warns(jn.RunWarning, match="float64"):
        assert jn.run(KEY, model, sampler=jn.Rejection()).status == Status.FLOAT_RESOLUTION


@pytest.mark.parametrize("width", [1e-5, 1e-6])
def test_two_modes_of_few_floats_reach_the_usual_error(width):
    def both(u, width):
        return jnp.logaddexp(peak(u, 0.3, width), peak(u, 0.7, width)) - math.log(2)

    result = jn.run(KEY, jn.Model(both, jn.priors.Uniform([0, 0], [1, 1]), (width,)))
    assert_right(result, 0.0, most_error=0.007)


def peak_of_few_floats(centre, floats):
    """Its ln Z is 0."""
    centre = np.float32([centre, 0.5])
    widths = np.float32([floats * np.spacing(centre[0]), 0.01])
    return jn.Model(peak, jn.priors.UnitCube(2), (centre, widths))


def test_error_bars_allow_for_the_uneven_use_of_floats_near_zero(monkeypatch):
    centres = np.random.default_rng(SEED).uniform(0.002, 0.01, 32)

    def rms_z():
        models = (peak_of_few_floats(centre, 32) for centre in centres)
        results = map(jn.run, jax.random.split(KEY, len(centres)), models)
        return np.sqrt(np.mean([(each.log_z / each.log_z_err) ** 2 for each in results]))

    allowing = rms_z()
    monkeypatch.setattr(resolution, "_RIPPLE", 0.0)
    assert allowing < 1.4 < rms_z()


def test_a_peak_between_the_floats_that_draws_reach_is_reported():
    with pytest.warns(jn.RunWarning, match="float64"):
        assert jn.run(KEY, peak_of_few_floats(1e-7, 24)).status == Status.FLOAT_RESOLUTION
    assert_right(jn.run(KEY, peak_of_few_floats(1e-7, 3000)), 0.0, most_error=0.007)


def test_draws_from_a_thin_fit_have_true_weights():
    """The fit's own inverse would give them other densities, and miss by up to a tenth."""
    rng, widths = np.random.default_rng(SEED), np.repeat([1, 1e-6], [7, 3])
    chart = Chart((False,) * 10, (True,) * 10)
    seam, words = blank_seam(chart.periodic, jnp), jax.random.key_data(KEY)
    for turn in stats.special_ortho_group.rvs(10, 8, random_state=rng):
        points = jnp.array((rng.normal(size=(2000, 10)) * widths) @ turn)
        samples = Samples(points, jnp.full(2000, -np.inf))
        mixture = fits.fit(samples, seam, Space(np.zeros(10, bool)), 1, chart, 1)
        draws = importance.draw(mixture, seam, words, chart, 50_000)
        x = np.asarray(draws.points, float)
        log_ratio = (stats.norm.logpdf(x @ turn.T, 0, widths) - stats.norm.logpdf(x)).sum(axis=1)
        weights = np.exp(log_ratio - np.asarray(draws.log_density))
        assert abs(weights.mean() - 1) < 4.5 * stats.sem(weights) + 0.003 < 0.03


@pytest.mark.slow
def test_scouts_find_a_lost_mode_that_is_very_narrow():
    centres, widths = np.array([[-0.7], [0.6]]), np.array([[1e-4], [2e-4]])
    model = jn.Model(
        lambda x: jax.nn.logsumexp(norm.logpdf(x, centres, widths).sum(axis=1)),
        jn.priors.Normal(np.zeros(6), 1.0),
    )
    log_z = special.logsumexp(6 * stats.norm.logpdf(centres))
    assert_right(jn.run_many(KEY, model, 4), log_z, most_error=0.01)


def test_nan_is_counted():
    with pytest.warns(jn.RunWarning, match="was NaN at"):
        result = jn.run(KEY, hard_model("NaN"))
    assert 400 < result.num_nan < result.num_evals / 2
    assert f"NaN at {result.num_nan:,} of" in result.summary()


@pytest.mark.slow
def test_small_mode_keeps_its_mass():
    runs = jn.run_many(KEY, hard_model("narrow second mode"), 60)
    masses = np.sum(runs.weights * (runs.samples[..., 0] > 0.65), axis=1)
    assert np.mean(np.abs(masses - 0.5) < 0.03) >= 0.9


@pytest.mark.extended
def test_periodic_axes_join_a_mode_across_the_seam():
    def von_mises(angles):
        return jnp.sum(400 * (jnp.cos(angles) - 1))

    model = jn.Model(von_mises, jn.priors.Uniform(0, [2 * math.pi] * 3, periodic=True))
    result = jn.run(KEY, model)
    assert_right(result, 3 * math.log(special.i0e(400)), most_error=0.006)
    np.testing.assert_allclose(result.expectation(lambda a: a > math.pi), 0.5, atol=0.04)
    # Eight separate corners would take several times more.
    assert result.num_evals < 45_000
