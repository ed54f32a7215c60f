"""Walks that cannot leave their modes: error bars that count it, and runs that add live points."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, RIDGES, SEED, assert_right, assert_same, line_log_z, line_model
from scipy import special

import jaxnest as jn
from jaxnest.core import bridge, effort, finish, nested, settings, stage_closing
from jaxnest.core.unseen import Lack
from jaxnest.results.lineages import trace_lineages


def test_relatives_stay_on_one_side_and_kinship_counts_their_pairs():
    rng = np.random.default_rng(0)
    founders, weights = rng.integers(60, size=500), rng.dirichlet(np.ones(500))
    related = (founders[:, None] == founders) & ~np.eye(500, dtype=bool)
    for convert in (np.asarray, jnp.asarray):
        held_out, kinship = trace_lineages(convert(founders), convert(weights), 500)
        assert kinship == pytest.approx(weights @ related @ weights)
        assert not np.any(related & (held_out[:, None] != held_out))
        assert 0.2 < weights @ held_out < 0.8


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_a_few_large_lineages_leave_each_half_a_fair_share(convert):
    rng = np.random.default_rng(SEED)
    for count in np.repeat([3, 4, 6], 20):
        shares = rng.uniform(1, 1.9, count)
        founders = np.repeat(rng.choice(600, count, replace=False), 600 // count)
        weights = np.repeat(shares / shares.sum() * count / 600, 600 // count)
        held_out = np.asarray(trace_lineages(convert(founders), convert(weights), 600).held_out)
        assert 0.25 <= weights @ held_out <= 0.75
        assert not set(founders[held_out]) & set(founders[~held_out])


def test_a_rough_fit_needs_other_lineages_to_vouch_for_it():
    kinship, missed = np.array([0.01, 0.5, 0.5, 0.99, 0.99]), np.array([0.1, 0.1, 0, 0, 0])
    lacks = bridge.lacks_witnesses(kinship, missed, np.array([50, 1, 50, 1, 50]))
    assert lacks.tolist() == [False, True, False, False, True]


@pytest.mark.parametrize(("num_others", "expected"), [(100, 100), (5, 250)])
def test_a_lineage_with_most_of_the_weight_is_checked_by_the_rest_if_it_can_be(
    num_others, expected
):
    founders = np.where(np.arange(500) < num_others, np.arange(500), 499)
    assert trace_lineages(founders, np.full(500, 0.002), 500).held_out.sum() == expected


def by_rows(founders, weights, room):
    return trace_lineages(np.arange(len(founders)), weights, room)


def z_scores(model, log_z, num_runs, **options):
    runs = jn.run_many(KEY, model, num_runs, **options)
    return np.asarray((runs.log_z - log_z) / runs.log_z_err), np.asarray(runs.checks.passed)


def period_search():
    rng = np.random.default_rng(5)
    t = rng.uniform(-300, 300, 24)
    y = 0.8 * np.cos(2.1 * t) + rng.normal(size=len(t))

    def log_likelihood(p):
        return -0.5 * jnp.sum((y - p[1][0] * jnp.cos(p[0] * t) - p[1][1] * jnp.sin(p[0] * t)) ** 2)

    phases = np.linspace(1, 9, 100_000)[:, None] * t
    design = np.stack([np.cos(phases), np.sin(phases)], axis=1)
    precision, overlap = design @ design.mT + np.eye(2) / 9, (design @ y)[..., None]
    gain = (overlap.mT @ np.linalg.solve(precision, overlap))[:, 0, 0]
    log_z = special.logsumexp((gain - np.linalg.slogdet(9 * precision)[1] - y @ y) / 2, b=1e-5)
    prior = jn.priors.Uniform(1.0, 9.0), jn.priors.Normal(np.zeros(2), 3.0)
    return jn.Model(log_likelihood, prior), log_z


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
def test_error_bars_hold_on_a_period_search_where_relatives_would_hide_the_miss(monkeypatch):
    model, log_z = period_search()
    monkeypatch.setattr(settings, "_MOST_SCOUTED_DIMENSIONS", 0)
    short_walks = {"sampler": jn.Slice(4), "refine": True}  # these leave relatives most alike
    for options in {}, short_walks:
        z, _ = z_scores(model, log_z, 192, num_live=200, **options)
        assert -0.9 < z.mean() < 0.6 and z.std() < 1.6
    monkeypatch.setattr(nested, "trace_lineages", by_rows)
    assert z_scores(model, log_z, 192, num_live=200, **short_walks)[0].mean() < -0.9


@pytest.mark.extended
def test_walks_that_are_far_too_short_fail_the_check_of_lineages():
    with pytest.warns(jn.RunWarning, match=r"check of lineages failed.*Try num_live=400\."):
        result = jn.run(KEY, RIDGES, num_live=100, sampler=jn.Slice(8), refine=True)
    assert result.num_live == 100 and "Check of lineages: FAILED" in result.summary()


@pytest.fixture
def hard_to_please(monkeypatch):
    """An error bar that 400 live points miss on the line model, and 1,600 meet."""
    monkeypatch.setattr(effort, "_LARGEST_ERROR", 0.00038)


@pytest.mark.usefixtures("hard_to_please")
@pytest.mark.extended
def test_a_run_that_falls_short_takes_more_live_points(line_result, tmp_path, capsys):
    model, path = line_model(), tmp_path / "run.npz"
    result = jn.run(KEY, model, progress=True)
    assert "1,600 live points" in result.summary() and "1,600 live" in capsys.readouterr().err
    assert result.num_evals > 3 * line_result.num_evals
    assert_right(result, line_log_z(), most_error=0.003)
    for _ in range(2):
        assert_same(jn.run(KEY, model, checkpoint=path), result)
    runs = jn.run_many(KEY, model, 2)
    assert_same(runs[1], jn.run(jax.random.split(KEY)[1], model))
    assert jn.merge(runs).num_live == 3200


@pytest.mark.usefixtures("hard_to_please")
@pytest.mark.parametrize(
    "options", [{"num_live": 400}, {"round_size": 400}, {"max_evals": 100_000}], ids=str
)
def test_the_users_sizes_and_budget_stand(line_result, options):
    assert_same(jn.run(KEY, line_model(), **options), line_result)


def test_a_failed_check_asks_for_more_and_rounding_does_not(line_result):
    state = jn.init(KEY, line_model())

    def more(**changes):
        return effort.next_attempt(replace(line_result, **changes), state.settings, state.goals)

    passing = line_result.checks._replace(insertion_p=0.5, volume_p=0.5)
    assert more(checks=passing) is None
    assert more(checks=passing._replace(volume_p=1e-5)).num_live == 1600
    assert more(checks=passing, log_z=np.float32(-2e6), log_z_err=np.float32(0.08)) is None


def test_a_missed_target_asks_for_more(line_result):
    state = jn.init(KEY, line_model(), target_error=0.002)
    checks = line_result.checks._replace(insertion_p=0.5, volume_p=0.5)
    for error, asks in (0.0019, False), (0.0035, True):
        result = replace(line_result, checks=checks, log_z_err=np.float64(error))
        assert (effort.next_attempt(result, state.settings, state.goals) is not None) == asks


@pytest.mark.parametrize("kind", Lack._fields)
def test_a_target_holds_what_a_run_may_lack_or_the_run_says_so(kind, monkeypatch):
    def run_that_lacks(share):
        lack = Lack(np.float64(np.nan), np.float64(0))._replace(**{kind: np.float64(share)})
        for module in stage_closing, finish:
            monkeypatch.setattr(module, "beyond_tips", lambda *_: lack)
        return jn.run(KEY, line_model(), target_error=0.0005, num_live=400)

    met = run_that_lacks(0.00039)
    assert 0.00039 < met.log_z_err <= 0.0005
    with pytest.warns(jn.RunWarning, match="target_error=0.0005 was missed.*num_live=1600"):
        missed = run_that_lacks(0.001)
    assert 0.001 < missed.log_z_err < 0.0011
