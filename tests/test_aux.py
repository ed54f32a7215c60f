"""What a likelihood returns beside ln L."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DESIGN, KEY, Y, assert_same, last_state, numpy_line, numpy_line_prior

import jaxnest as jn

pytestmark = pytest.mark.filterwarnings("ignore:The check of")
SMALL = {"num_live": 40}
PRIOR = jn.priors.Normal(np.zeros(2), 2.0)


def describe(params):
    return {"fit": DESIGN @ params, "flags": (params[1] > 1.5, (10 * params[0]).astype(int))}


def in_jax(params):
    return -0.5 * jnp.sum(((Y - DESIGN @ params) / 0.3) ** 2), describe(params)


class Counted:
    def __init__(self):
        self.calls, self.buffer = 0, np.empty(len(Y))

    def __call__(self, params):
        self.calls += 1
        aux = describe(params)
        self.buffer[:] = aux["fit"]
        return numpy_line(params, Y), aux | {"fit": self.buffer}


def assert_aux_matches(result):
    samples = np.asarray(result.samples)
    np.testing.assert_allclose(result.aux["fit"], samples @ DESIGN.T, atol=1e-12)
    np.testing.assert_array_equal(result.aux["flags"][0], samples[..., 1] > 1.5, strict=True)
    np.testing.assert_array_equal(result.aux["flags"][1], (10 * samples[..., 0]).astype(int))


MODELS = {
    "jax": lambda: jn.Model(in_jax, PRIOR, has_aux=True),
    "python": lambda: jn.from_numpy(Counted(), numpy_line_prior, 2, has_aux=True),
}


@pytest.mark.parametrize("kind", MODELS)
def test_aux_survives_batches_merging_and_files(kind, tmp_path):
    runs = jn.run_many(KEY, MODELS[kind](), 3, **SMALL)
    for result in (runs, runs[1], jn.merge(runs), runs[0].derive(lambda params: params)):
        assert_aux_matches(result)
        jn.save(tmp_path / "result", result)
        assert_same(jn.load(tmp_path / "result").aux, result.aux)
    with pytest.raises(ValueError, match="differ in the form of their aux"):
        jn.merge(runs[0], jn.Result(**{**vars(runs[1]), "aux": None}))


def test_aux_changes_nothing_else():
    plain = jn.run(KEY, jn.Model(lambda params: in_jax(params)[0], PRIOR), **SMALL)
    assert plain.aux is None
    assert_same(jn.Result(**{**vars(jn.run(KEY, MODELS["jax"](), **SMALL)), "aux": None}), plain)


@pytest.mark.parametrize("sampler", [jn.Auto(), jn.Slice(3)], ids=["regions", "steps"])
def test_python_is_called_once_a_point_also_across_checkpoints_and_steps(sampler, tmp_path):
    function, path, options = Counted(), tmp_path / "run.npz", {"sampler": sampler, **SMALL}
    model = jn.from_numpy(function, numpy_line_prior, 2, has_aux=True)
    whole = jn.run(KEY, model, **options)
    assert function.calls == whole.num_evals
    assert_aux_matches(whole)

    function.calls = 0
    assert_same(jn.finish(last_state(model, **options), model), whole)
    assert function.calls == whole.num_evals

    function.calls, budgets = 0, (400, 700, int(whole.num_evals) - 200)
    for budget in budgets:
        with warnings.catch_warnings(action="ignore", category=jn.RunWarning):
            jn.run(KEY, model, checkpoint=path, max_evals=budget, **options)
    assert_same(jn.run(KEY, model, checkpoint=path, **options), whole)
    # Each stop costs 64 probes, and each start 8 witnesses.
    assert function.calls == whole.num_evals + len(budgets) * (64 + 8)


@pytest.mark.slow
def test_vectorized_with_a_jax_prior_also_under_jit():
    def log_likelihood(params):
        fit = params @ DESIGN.T
        flags = params[:, 1] > 1.5, (10 * params[:, 0]).astype(int)
        return -0.5 * np.sum(((Y - fit) / 0.3) ** 2, axis=1), {"fit": fit, "flags": flags}

    model = jn.from_numpy(log_likelihood, PRIOR, vectorized=True, has_aux=True)
    options = {"sampler": jn.Rejection(), "num_live": 20, "tolerance": 0.5}
    assert_aux_matches(jn.run(KEY, model, **options))
    assert_aux_matches(jax.jit(lambda key: jn.run(key, model, **options))(KEY))


def test_an_impossible_point_needs_no_aux():
    def log_likelihood(u):
        if u[0] < 0.5:
            return (-np.inf, None) if u[1] < 0.5 else -np.inf
        return -20 * u[1], 2 * u[0]

    result = jn.run(KEY, jn.from_numpy(log_likelihood, lambda u: u, 2, has_aux=True), **SMALL)
    first = result.samples[:, 0]
    assert (first < 0.5).any()
    np.testing.assert_array_equal(result.aux, np.where(first < 0.5, np.nan, 2 * first))


@pytest.mark.parametrize("make", [jn.Model, jn.from_numpy])
@pytest.mark.parametrize(
    ("log_likelihood", "has_aux", "message"),
    [
        (lambda p: p[0], True, r"must return the pair \(ln L, aux\)"),
        (lambda p: (p[0], p[1]), False, "has_aux=True"),
        (lambda p: (p[0], {"name": "line"}), True, r"aux\['name'\] is 'line'"),
        (lambda p: p[0], "yes", "has_aux must be True or False"),
    ],
)
def test_mistakes_are_named(make, log_likelihood, has_aux, message):
    with pytest.raises(TypeError, match=message):
        jn.run(KEY, make(log_likelihood, PRIOR, has_aux=has_aux), **SMALL)
