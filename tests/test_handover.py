"""The choice between draws and annealed paths."""

import itertools

import jax
import numpy as np
import pytest
from cases import KEY, assert_calibrated, assert_right, assert_same, last_state
from scipy import special, stats

import jaxnest as jn
from jaxnest.core import handover
from jaxnest.core.annealing import annealed_estimate

TIMES = np.arange(1.0, 41.0)
SIGNAL = 4.0 * (TIMES > 12) - 3.0 * (TIMES > 29) + np.random.default_rng(0).normal(size=len(TIMES))
SCALE = 3.0


def staircase(params):
    """Three steps, of which the data need two. Their times give paths no gradient."""
    levels = params["jumps"] @ (params["times"][:, None] < TIMES) + params["start"]
    return jax.scipy.stats.norm.logpdf(SIGNAL, levels).sum()


STAIRCASE = jn.Model(
    staircase,
    {
        "start": jn.priors.Normal(0.0, SCALE),
        "jumps": jn.priors.Normal(np.zeros(3), SCALE),
        "times": jn.priors.Uniform(np.zeros(3), len(TIMES)),
    },
)


@pytest.fixture(scope="module")
def log_z():
    """Between two data points ln L is constant, and the rest is a linear model."""
    cells = np.array(list(itertools.product(TIMES - 0.5, repeat=3)))
    designs = np.insert(cells[:, :, None] < TIMES, 0, True, axis=1) * SCALE
    precisions, overlaps = designs @ designs.mT + np.eye(4), designs @ SIGNAL
    fits = np.sum(overlaps * np.linalg.solve(precisions, overlaps[..., None])[..., 0], axis=1)
    each = (fits - np.linalg.slogdet(precisions)[1]) / 2 + stats.norm.logpdf(SIGNAL).sum()
    return special.logsumexp(each) - np.log(len(each))


@pytest.fixture
def paths_first(monkeypatch):
    monkeypatch.setattr(handover, "_LEAST_MOVES", -np.inf)


def staircases(count):
    runs = [jn.run(key, STAIRCASE, num_live=400) for key in jax.random.split(KEY, count)]
    return np.array([(run.log_z, run.log_z_err, run.num_evals) for run in runs]).T


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_draws_come_back_where_paths_are_poor(log_z, paths_first):
    estimates, errors, evals = staircases(7)
    assert np.median(abs(estimates - log_z)) < 0.03
    assert np.median(errors) < 0.025 and np.median(evals) < 8e6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_paths_alone_take_longer_and_do_worse(paths_first, monkeypatch):
    monkeypatch.setattr(handover, "_OPTIMISM", np.inf)
    _, errors, evals = staircases(7)
    assert np.median(errors) > 0.025 and np.median(evals) > 8e6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_default_runs_on_jumps_are_calibrated(log_z):
    estimates, errors, evals = staircases(40)
    assert_calibrated(estimates, errors, log_z)
    assert np.quantile(errors, 0.9) < 0.03 and np.quantile(evals, 0.75) < 5e6


GAUSSIAN, TARGET = jn.problems.correlated_gaussian(4), 1e-4


@pytest.mark.extended
def test_paths_that_were_given_up_do_not_spoil_a_target(paths_first, tmp_path):
    """With this many live points, the paths are good enough for a run without a target."""
    model, options = GAUSSIAN.model, {"num_live": 2000, "target_error": TARGET / 5}
    state = last_state(model, **options)
    assert annealed_estimate(state.annealing).variance < (2 * handover.LARGEST_ERROR) ** 2
    result = jn.finish(state, model)
    assert_right(result, GAUSSIAN.log_z, most_error=options["target_error"], slack=3e-4)

    state = jn.init(KEY, model, **options)
    while state.annealing.is_due or not state.annealing.num_batches:
        state = jn.step(state, model)
    jn.save(tmp_path / "state.npz", state, model)
    assert_same(jn.resume(jn.load(tmp_path / "state.npz", model), model), result)


@pytest.mark.slow
def test_a_fused_run_comes_back_too(paths_first):
    result = jax.jit(lambda key: jn.run(key, GAUSSIAN.model, target_error=TARGET))(KEY)
    jax.clear_caches()
    assert result.num_gradients > 0
    assert_right(result, GAUSSIAN.log_z, most_error=TARGET, slack=3e-4)
