"""Hidden values under unknown noise. Where they fit the data exactly, there is a long neck."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SEED, assert_right, assert_same, last_state
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.core import fits, goals, handover, rounds, stall, unseen
from jaxnest.samplers import auto, mlfriends

LEAST_NOISE, MOST_NOISE = 1e-4, 5.0
NOISES = np.geomspace(LEAST_NOISE, MOST_NOISE, 8001)[1::2]
Y = 1.9 * stats.norm.ppf((np.arange(10) + 0.5) / 10)


def log_likelihood(params, y):
    return norm.logpdf(y, params["hidden"], params["noise"]).sum()


def model_of(y):
    noise = jn.priors.LogUniform(LEAST_NOISE, MOST_NOISE)
    return jn.Model(log_likelihood, {"noise": noise, "hidden": jn.priors.Normal(0 * y)}, (y,))


def given_noise(y):
    """ln Z at each of NOISES."""
    return stats.norm.logpdf(y, 0, np.hypot(1, NOISES[:, None])).sum(axis=1)


def log_z_of(y):
    return special.logsumexp(given_noise(y), b=1 / len(NOISES))


MODEL = model_of(Y)


def assert_holds_the_neck(*runs):
    """Below a noise of 0.1 lies 4.5% of Z, spread over 70 nats."""
    for run in runs:
        assert_right(run, log_z_of(Y), most_error=0.03)
    share = np.mean([np.exp(run.log_weights)[run.samples["noise"] < 0.1].sum() for run in runs])
    assert share == pytest.approx(special.softmax(given_noise(Y))[NOISES < 0.1].sum(), rel=0.5)


def assert_keep_the_tip(y):
    """In so few dimensions the rounds draw from regions, and few live points lie in the tip."""
    runs = [jn.run(key, model_of(y), num_live=400) for key in jax.random.split(KEY, 36)]
    misses, errors = np.array([(run.log_z - log_z_of(y), run.log_z_err) for run in runs]).T
    error = np.sqrt(np.mean(errors**2))
    assert error < 0.007
    assert abs(misses.mean()) < 5 * error / np.sqrt(len(runs))


@pytest.mark.parametrize("y", [[3.5], [2.5, -2.5]])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_regions_keep_the_tip_of_a_neck(y):
    assert_keep_the_tip(np.array(y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_balls_around_the_live_points_alone_lose_it(monkeypatch, request):
    def on_best(points):
        return points[-1:].repeat(mlfriends._NUM_AHEAD, axis=0)

    monkeypatch.setattr(mlfriends, "_centres_ahead", on_best)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    with pytest.raises(AssertionError):
        assert_keep_the_tip(np.array([3.5]))


@pytest.mark.slow
def test_a_default_run_follows_the_neck():
    assert_holds_the_neck(jn.run(KEY, MODEL))


@pytest.mark.slow
def test_the_samples_hold_a_neck_that_annealed_paths_miss(monkeypatch):
    monkeypatch.setattr(fits, "spine_of", lambda *_: None)  # behind a taper, draws would do
    monkeypatch.setattr(handover, "LARGEST_ERROR", 0)
    monkeypatch.setattr(handover, "_LEAST_MOVES", -np.inf)
    monkeypatch.setattr(handover, "_OPTIMISM", np.inf)
    monkeypatch.setattr(goals, "_MOST_ANNEALING", 50)  # the usual budget cuts one run in 30 short
    runs = [jn.run(key, MODEL) for key in jax.random.split(KEY, 5)]
    only_paths_count = [np.all(run.log_weights[run.live_counts > 0] == -np.inf) for run in runs]
    assert sum(only_paths_count) >= 4
    assert_holds_the_neck(*runs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_the_tolerance_alone_cuts_it_off(monkeypatch):
    """The final phase wins the neck back in about one run of five."""
    monkeypatch.setattr(rounds, "STEEP_RISE", np.inf)
    runs = [jn.run(key, MODEL) for key in jax.random.split(KEY, 48)]
    assert np.median([run.log_z for run in runs]) < log_z_of(Y) - 0.01
    with pytest.raises(AssertionError):
        assert_holds_the_neck(*runs)


@pytest.mark.slow
def test_a_fused_run_follows_it_too():
    assert_holds_the_neck(jax.jit(lambda key: jn.run(key, MODEL))(KEY))


@pytest.mark.slow
def test_a_plain_peak_takes_no_further_round(monkeypatch):
    model = jn.problems.correlated_gaussian(8).model
    usual = jn.run(KEY, model)
    monkeypatch.setattr(rounds, "STEEP_RISE", np.inf)
    assert jn.run(KEY, model).num_evals == usual.num_evals


@pytest.mark.parametrize("middle", [0.5, 0.0, 0.008])
@pytest.mark.parametrize("is_slope", [False, True])
def test_a_slope_is_told_from_a_peak_also_where_an_angle_wraps(middle, is_slope):
    offsets = np.random.default_rng(SEED).uniform(-0.01, 0.01, (400, 2))
    values = offsets[:, 0] if is_slope else -np.hypot(*offsets.T)
    points = (middle + offsets[np.argsort(values)]) % 1
    live = jn.LivePoints(points, np.sort(values), values.min(), 0.0, 0.0, (True, True))
    assert stall.leans(live) == is_slope


def bent_log_likelihood(params, y, bend):
    return log_likelihood(params, y - bend * jnp.sin(jnp.log(params["noise"])))


def bent_neck(bend, y=Y[2::3]):
    """The model and its ln Z."""
    log_z = log_z_of(y - bend * np.sin(np.log(NOISES[:, None])))
    return jn.Model(bent_log_likelihood, model_of(y).prior, (y, bend)), log_z


@pytest.mark.extended
def test_rounds_that_stall_in_a_bent_neck_say_what_it_may_hold(tmp_path):
    model, log_z = bent_neck(0.2)
    state = last_state(model, num_live=400)
    jn.save(tmp_path / "state.npz", state)
    with pytest.warns(jn.RunWarning, match="neck"):
        result, saved = (
            jn.finish(each, model) for each in (state, jn.load(tmp_path / "state.npz", model))
        )
    assert_same(result, saved)
    assert 0.3 < (log_z - result.log_z) / result.log_z_err < 4


@pytest.mark.extended
def test_a_straight_neck_raises_no_alarm():
    model, log_z = bent_neck(0.0)
    assert_right(jn.run(KEY, model), log_z, most_error=0.02)


@pytest.mark.slow
def test_nor_does_the_mouth_of_a_neck_that_holds_nothing(monkeypatch):
    """Scouts climb far down it, from live points that do fill their contour."""
    monkeypatch.setattr(stall, "_RISE_IN_FILLED_NECK", np.inf)
    model = model_of(1.25 * Y)
    state = last_state(model)
    assert state.scouting.top_of_neck > state.front.best + 20
    assert_right(jn.finish(state, model), log_z_of(1.25 * Y), most_error=0.01)


@pytest.mark.slow
def test_nor_does_a_funnel_whose_prior_closes_it():
    """Some scout often sticks far down it."""
    y, noise = np.array([0.3, -0.5]), 1.0
    spreads = stats.lognorm.ppf(np.linspace(0, 1, 8001)[1::2], 0.8, scale=0.6)[:, None]
    given = stats.norm.logpdf(y, 0, np.hypot(noise, spreads)).sum(axis=1)
    log_z = special.logsumexp(given, b=1 / len(spreads)) - len(y) * np.log(24)
    prior = jn.priors.LogNormal(np.log(0.6), 0.8), jn.priors.Uniform(0 * y - 12, 12)
    model = jn.Model(
        lambda p: jnp.sum(norm.logpdf(p[1], 0, p[0]) + norm.logpdf(y, p[1], noise)), prior
    )
    for key in jax.random.split(KEY, 40):
        assert_right(jn.run(key, model), log_z, most_error=0.01, slack=0.003)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_without_scouts_and_heavy_draws_nothing_shows_a_stall(monkeypatch):
    monkeypatch.setattr(unseen, "_BEYOND", 0)
    monkeypatch.setattr(stall, "_RISE_IN_FILLED_NECK", 0)
    model, log_z = bent_neck(0.2)
    result = jn.run(KEY, model, num_live=400)
    assert log_z - result.log_z > 5 * result.log_z_err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_scouts_go_out_after_regions_that_stall(monkeypatch):
    monkeypatch.setattr(auto, "_LEAST_EVALS_PER_POINT", 1e6)
    model, log_z = bent_neck(0.2)
    state = last_state(model, num_live=400)
    assert not state.front.has_walked and state.scouting.num_waves > 0
    assert_right(jn.finish(state, model), log_z, most_error=1)


@pytest.mark.slow
def test_a_fused_run_sees_a_stall_too():
    model, log_z = bent_neck(0.2)
    result = jax.jit(lambda key: jn.run(key, model))(KEY)
    assert not result.checks.passed
    assert_right(result, log_z, most_error=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of modes")
def test_more_live_points_must_reach_the_top_that_an_earlier_attempt_saw():
    model, log_z = bent_neck(0.3, y=np.array([1.0, -1.0]))
    result = jn.run(KEY, model)
    assert result.num_live > 400
    assert_right(result, log_z)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_scouts_show_a_stall_close_to_the_end_of_a_neck(monkeypatch):
    model, log_z = bent_neck(0.3, y=np.array([0.0]))

    def num_wrong():
        results = [jn.run(key, model, num_live=400) for key in jax.random.split(KEY, 60)]
        return sum(abs(result.log_z - log_z) > 3.5 * result.log_z_err for result in results)

    assert num_wrong() < 3
    monkeypatch.setattr(stall, "ends_on_slope", lambda state: np.False_)
    assert num_wrong() >= 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_heavy_draws_show_a_curved_sheet_that_the_walks_cannot_follow(monkeypatch, request):
    monkeypatch.setattr("jaxnest.samplers.slice._WIDEST", 0.1)
    monkeypatch.setattr("jaxnest.samplers.slice._STEPS_PER_REDRAW", 10**6)
    monkeypatch.setattr("jaxnest.samplers.hamiltonian._LEAPS_PER_REDRAW", 10**6)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    y, slopes = np.array([-0.7, 0.7]), np.linspace(0.5, 2, 401)[1::2, None, None]
    noises = np.geomspace(LEAST_NOISE, 1, 2001)[1::2, None]
    given = stats.norm.logpdf(y, 0, np.hypot(slopes, noises)).sum(axis=-1)
    log_z = special.logsumexp(given, b=1 / given.size)
    prior = jn.priors.LogUniform(LEAST_NOISE, 1), jn.priors.Uniform(0.5, 2), jn.priors.Normal(0 * y)
    model = jn.Model(lambda p: norm.logpdf(y, p[1] * p[2], p[0]).sum(), prior)

    def num_wrong():
        keys = jax.random.split(KEY, 24)
        results = [jn.run(key, model, num_live=400, max_evals=2_500_000) for key in keys]
        return sum(abs(result.log_z - log_z) > 3.5 * result.log_z_err for result in results)

    assert num_wrong() < 5
    monkeypatch.setattr(unseen, "_BEYOND", 0)
    assert num_wrong() >= 5
