"""The mixture of the final phase, on thin and skewed posteriors."""

from itertools import pairwise
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SEED, assert_right, assert_same
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.core import bridge, fits, importance
from jaxnest.core.goals import LARGEST_ERROR
from jaxnest.core.settings import configure
from jaxnest.core.slots import Samples
from jaxnest.core.stages import blank_refinement
from jaxnest.core.unseen import beyond_tips
from jaxnest.geometry.chart import Chart, Traits
from jaxnest.geometry.mixture import fit_mixture, mixture_log_density
from jaxnest.geometry.space import Space
from jaxnest.geometry.torus import blank_seam
from jaxnest.results.lineages import Lineages

COUNT = 4000


def variance_of_weights(points, log_target, is_told=True):
    """The first half trains, and the mean weight of the second is 1 more than that variance."""
    own, others = jnp.array(points[:COUNT]), jnp.array(points[COUNT:])
    told = log_target[:COUNT] if is_told else np.full(COUNT, -np.inf)
    mixture = jax.jit(fit_mixture, static_argnums=3)(own, told, own, 48)
    log_weights = log_target[COUNT:] - jax.jit(mixture_log_density)(mixture, others)
    return np.mean(np.minimum(np.exp(log_weights), 100)) - 1


def test_the_targets_density_evens_out_the_weights():
    target = stats.loggamma(1.0)
    points = target.rvs((6 * COUNT, 2), np.random.default_rng(SEED))
    log_target = target.logpdf(points).sum(axis=1)
    told, untold = (variance_of_weights(points, log_target, flag) for flag in (True, False))
    assert told < min(untold, 0.05)


def test_thin_modes_of_unlike_directions_are_fitted():
    rng, widths = np.random.default_rng(SEED), np.array([[1, 1e-4], [1e-4, 1]])
    centres, which = np.array([[0, 10], [10, 0]]), rng.integers(2, size=6 * COUNT)
    points = rng.normal(centres[which], widths[which])
    each = stats.norm.logpdf(points[:, None], centres, widths).sum(axis=2)
    assert variance_of_weights(points, special.logsumexp(each, axis=1, b=0.5)) < 0.3


def test_the_draws_reach_beyond_the_samples_on_a_thin_ridge():
    """Walks often lose the outer 2% of a ridge. Twins like their components would reach 40%."""
    rng = np.random.default_rng(SEED)

    def on_ridge(along):
        across = rng.normal(0, 0.02, len(along))
        log_target = stats.norm.logpdf(along) + stats.norm.logpdf(across, 0, 0.02)
        return jnp.stack([along, along**2 / 4 + across], axis=1), log_target

    quantiles = (np.arange(COUNT) + 0.5) / COUNT
    points, log_target = on_ridge(stats.truncnorm.ppf(quantiles, -2.3, 2.3))
    mixture = jax.jit(fit_mixture, static_argnums=3)(points, log_target, points, 48)
    tips, log_target = on_ridge(stats.truncnorm.ppf(quantiles, 2.3, 9) * rng.choice([-1, 1], COUNT))
    log_weights = log_target - jax.jit(mixture_log_density)(mixture, tips)
    assert np.mean(log_weights < np.log(100)) > 0.5


@pytest.mark.parametrize("unit", [1, 1 / 30])
def test_the_error_bar_counts_heavy_draws_that_have_yet_to_come(unit):
    """A hundredth of the posterior has a weight of 80, and by chance no draw has reached it."""
    settings, _ = configure(Traits((False,), (False,), True, False, False), {})
    blank, count = blank_refinement(settings, np), 2 * settings.num_slots
    weights = np.where(np.arange(1000) < 10, 80, 0.99)
    refinement = blank._replace(
        rare_squares=bridge.foreseen_squares(blank, np.ones(1000), weights / unit),
        num_draws=count,
        slots=blank.slots._replace(weights=np.full(settings.num_slots, 2 * 0.99 / unit)),
    )
    true_scatter = 80 * stats.binom.std(count, 0.01 / 80) / count
    found = bridge._variance_of_draws(refinement, settings) ** 0.5
    assert found == pytest.approx(true_scatter, rel=0.03)


@pytest.mark.parametrize("reach", [3.0, np.inf])
def test_heavy_draws_show_what_the_held_out_samples_lack(reach):
    """The posterior is exp(-x) and the fit 2 exp(-2 x), so weights are heavy in a tail of 5%."""
    settings, _ = configure(Traits((False,), (False,), True, False, False), {})
    count, cap = 100 * settings.num_slots, 100
    samples = stats.truncexpon(reach).rvs(COUNT, np.random.default_rng(SEED))
    draws = np.random.default_rng(SEED + 1).exponential(0.5, (100, settings.num_slots))
    weights, excess = np.minimum(np.exp(draws) / 2, cap), np.fmax(1 - 2 * cap / np.exp(samples), 0)
    blank = blank_refinement(settings, np)._replace(stage_end=count)
    opened = bridge.with_heavy_foreseen(blank, (1 - excess) / COUNT, samples - np.log(2))
    refinement = opened._replace(
        num_draws=count,
        slots=blank.slots._replace(weights=weights.sum(0), squared_weights=(weights**2).sum(0)),
        excess=np.pad(excess, (0, len(blank.excess) - COUNT)),
        heavy_sum=bridge.heavy_part(opened, weights, draws - np.log(2)),
    )

    def lack(kinship):
        lineages = Lineages(True, np.float64(kinship))
        nested = SimpleNamespace(weights=np.ones(COUNT), lineages=lineages)
        return beyond_tips(refinement, nested)

    assert np.exp(-reach) <= lack(0.0).share <= 2 * np.exp(-reach)
    assert np.isnan(lack(0.5).unseen)
    assert lack(0.0).suspected == 0
    if reach < np.inf:
        assert [lack(kinship).suspected for kinship in (0.01, 0.5)] == [0.01, LARGEST_ERROR]


@pytest.mark.parametrize(
    ("found", "foreseen", "suspected"),
    [
        (0.19, 0.18, 0.005),  # a rough fit has heavy draws all over
        (0.004, 0.0, 0.008),  # the samples lack a tip
        (0.02, 0.035, 0.0075),  # they are spread unevenly, or the draws have yet to get there
        (0.004, np.inf, 0.0),  # a checkpoint of format 1 has no forecast
    ],
)
def test_any_gap_between_draws_and_samples_widens_the_error_bar(found, foreseen, suspected):
    settings, _ = configure(Traits((False,), (False,), True, False, False), {})
    blank, count = blank_refinement(settings, np), settings.num_slots
    refinement = blank._replace(
        num_draws=count,
        slots=blank.slots._replace(weights=np.ones(count)),
        heavy_sum=np.float64(found * count),
        heavy_foreseen=np.float64(foreseen * count),
    )
    nested = SimpleNamespace(weights=np.ones(COUNT), lineages=Lineages(True, np.float64(0.5)))
    assert beyond_tips(refinement, nested).share == pytest.approx(suspected)


@pytest.mark.parametrize(
    ("rates", "counted"),
    [((0.1, 0.1, 0.1), 0.1), ((0.1, 0, 0), 0.1 / 100), ((0, 0.1, 0), 0.1 * 15 / 100)],
)
def test_heavy_draws_count_fully_only_if_they_keep_coming(rates, counted):
    settings, _ = configure(Traits((False,), (False,), True, False, False), {})
    refinement, heavy = blank_refinement(settings, np), np.log([100.0])
    for (start, end), rate in zip(pairwise(np.int32([0, 100, 400, 1000])), rates, strict=True):
        refinement = refinement._replace(num_draws=start, stage_start=start, stage_end=end)
        refinement = bridge.with_heavy_foreseen(refinement, np.array([rate]), heavy)
        found = bridge.heavy_part(refinement, np.array([rate * (end - start)]), heavy)
        refinement = refinement._replace(heavy_sum=refinement.heavy_sum + found)
    assert refinement.heavy_sum / 1000 == pytest.approx(counted)
    assert refinement.heavy_foreseen / 1000 == pytest.approx(counted)


def ridges(u, centres, turns, widths):
    white = jnp.einsum("ki,kij->kj", u - centres, turns)
    return jax.nn.logsumexp(norm.logpdf(white, 0, widths).sum(axis=1), b=1 / len(centres))


def model_of_ridges(count, ndim, thickness):
    """Its ln Z is 0."""
    rng = np.random.default_rng(0)
    turns = np.stack([stats.special_ortho_group.rvs(ndim, random_state=rng) for _ in range(count)])
    widths = np.r_[thickness, np.full(ndim - 1, 0.025)] * 0.7 ** np.arange(count)[:, None]
    args = rng.uniform(0.2, 0.8, (count, ndim)), turns, widths
    return jn.Model(ridges, jn.priors.UnitCube(ndim), args)


@pytest.mark.parametrize("may_be_straight", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_thin_ridge_under_a_flat_prior_stays_straight(may_be_straight, monkeypatch, request):
    if not may_be_straight:
        monkeypatch.setattr(fits, "_RIDGE_ASPECT", np.inf)
        jax.clear_caches()
        request.addfinalizer(jax.clear_caches)
    result = jn.run(KEY, model_of_ridges(1, 2, 1e-7))
    assert (result.log_z_err < 0.002) == may_be_straight
    assert_right(result, 0.0)


def test_a_straight_proposal_resumes_bit_for_bit(tmp_path):
    model = model_of_ridges(1, 2, 1e-7)
    state = jn.init(KEY, model, target_error=2e-4)
    while not state.refinement.num_draws:
        state = jn.step(state, model)
    assert state.refinement.mixture.space.straight.all()
    jn.save(tmp_path / "state.npz", state)
    assert_same(jn.load(tmp_path / "state.npz", model).refinement.mixture, state.refinement.mixture)


@pytest.mark.extended
def test_ridges_of_unlike_directions_stay_straight():
    """One Gaussian over them all is as wide as it is long."""
    rng, none = np.random.default_rng(SEED), (False,) * 4
    centres, turns, widths = model_of_ridges(3, 4, 1e-5).args
    which = rng.integers(3, size=2 * COUNT)
    points = centres[which] + np.einsum("nij,nj->ni", turns[which], rng.normal(0, widths[which]))
    values = jax.vmap(ridges, (0, None, None, None))(points, centres, turns, widths)
    own, others = Samples(points[:COUNT], values[:COUNT]), Samples(points[COUNT:], values[COUNT:])
    seam, chart = blank_seam(none, jnp), Chart(none, none)

    def divergence(mixture):
        return np.mean(others[1] - importance.log_density(mixture, seam, others.points, chart))

    best = fits.best_fit(own, *others, seam, chart, 22)[0]
    bent = fits.fit(own, seam, Space(np.array(none)), 22, chart, 22)
    assert divergence(best) < 0.2 and divergence(bent) > 1


@pytest.mark.slow
def test_scouts_follow_a_lost_ridge_under_a_flat_prior():
    runs = jn.run_many(KEY, model_of_ridges(2, 8, 5e-5), 6, num_live=400)
    assert np.sum(np.abs(runs.log_z) < 4.5 * runs.log_z_err + 0.02) >= 5
