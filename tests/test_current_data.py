"""Every call reads the data as they are then, and compiles only what is new."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, assert_right, compilations, start_python
from jax.scipy.stats import norm
from scipy import stats

import jaxnest as jn

FIRST = np.array([0.4, -0.3, 1.1, 0.2])
PRIOR = jn.priors.Normal(np.zeros(2), 1.0)
STORE = {}


def exact(y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + 2).logpdf(y)


def gaussian(pair, y):
    return norm.logpdf(y, pair.sum()).sum()


@dataclass
class Holder:
    y: np.ndarray

    def log_likelihood(self, pair):
        return gaussian(pair, self.y)


@jax.jit
def jitted_helper(pair):
    return gaussian(pair, STORE["y"])


def loop_body(index, carry):
    total, mean = carry
    return total + norm.logpdf(jnp.asarray(STORE["y"])[index], mean), mean


def in_a_global(log_likelihood):
    def place(y):
        STORE["y"] = y
        return jn.Model(log_likelihood, PRIOR), lambda new: STORE.update(y=new)

    return place


def edited_in_place(make_model):
    return lambda y: (make_model(y), lambda new: np.copyto(y, new))


def in_an_attribute(y):
    holder = Holder(y)
    return jn.Model(holder.log_likelihood, PRIOR), lambda new: setattr(holder, "y", new)


def in_an_object_in_args(y):
    holder = Holder(y)
    model = jn.Model(lambda pair, holder: holder.log_likelihood(pair), PRIOR, (holder,))
    return model, lambda new: setattr(holder, "y", new)


def in_a_list_in_args(y):
    values = y.tolist()
    return jn.Model(gaussian, PRIOR, (values,)), lambda new: values.__setitem__(slice(4), list(new))


def as_python_floats(y):
    values = y.tolist()
    model = jn.Model(lambda pair: sum(norm.logpdf(x, pair.sum()) for x in values), PRIOR)
    return model, lambda new: values.__setitem__(slice(4), new.tolist())


PLACES = {
    "global": in_a_global(lambda pair: gaussian(pair, STORE["y"])),
    "global under jit": in_a_global(jitted_helper),
    "global in a loop": in_a_global(
        lambda p: jax.lax.fori_loop(0, 4, loop_body, (0.0, p.sum()))[0]
    ),
    "closure in place": edited_in_place(lambda y: jn.Model(lambda p: gaussian(p, y), PRIOR)),
    "args in place": edited_in_place(lambda y: jn.Model(gaussian, PRIOR, (y,))),
    "NumPy in place": edited_in_place(
        lambda y: jn.from_numpy(
            lambda p, y: stats.norm.logpdf(y, p.sum(axis=1, keepdims=True)).sum(axis=1),
            PRIOR,
            args=(y,),
            vectorized=True,
        )
    ),
    "attribute": in_an_attribute,
    "object in args": in_an_object_in_args,
    "list in args": in_a_list_in_args,
    "Python floats": as_python_floats,
}


@pytest.mark.parametrize(
    ("place", "x64"),
    [(place, True) for place in PLACES]
    + [(place, False) for place in PLACES if "in place" in place],
)
def test_one_model_follows_its_data(place, x64):
    with jax.enable_x64(x64):
        model, change = PLACES[place](FIRST.copy())
        assert_right(jn.run(KEY, model), exact(FIRST), most_error=0.01)
        change(FIRST + 2)
        assert_right(jn.run(KEY, model), exact(FIRST + 2), most_error=0.01)


@pytest.mark.parametrize("place", PLACES)
def test_a_checkpoint_of_slightly_other_data_is_refused_and_kept(place, tmp_path):
    (model, change), path = PLACES[place](FIRST.copy()), tmp_path / "run.npz"
    with pytest.warns(jn.RunWarning, match="budget"):
        jn.run(KEY, model, checkpoint=path, max_evals=1000)
    saved = path.read_bytes()
    change(FIRST + np.array([0, 0, 1e-9, 0]))
    with pytest.raises(ValueError, match=r"belongs to another run.*data"):
        jn.run(KEY, model, checkpoint=path)
    assert path.read_bytes() == saved
    change(FIRST)
    assert_right(jn.run(KEY, model, checkpoint=path), exact(FIRST))


def test_batches_and_gradients_follow_a_global_too():
    def log_z(scale):
        prior = jn.priors.Normal(np.zeros(2), scale)
        return jn.log_evidence(KEY, jn.Model(lambda pair: gaussian(pair, STORE["y"]), prior))

    for y in (FIRST, FIRST + 2):
        model, _ = PLACES["global"](y)
        assert_right(jn.run_many(KEY, model, 2), exact(y))
        slope = jax.grad(lambda s, y=y: norm.logpdf(y.mean(), 0, jnp.sqrt(0.25 + 2 * s**2)))(1.0)
        assert jax.grad(log_z)(1.0) == pytest.approx(float(slope), abs=0.15)


def test_a_prior_transform_follows_its_data():
    width = np.array(1.0)
    model = jn.Model(
        lambda x: norm.logpdf(x, 0.5, 0.1).sum(), jn.priors.Transform(lambda u: width * u, 2)
    )
    assert_right(jn.run(KEY, model), 0.0)
    width[...] = 3
    assert_right(jn.run(KEY, model), -2 * np.log(3))


def test_a_new_function_with_new_data_compiles_nothing_and_an_edit_only_itself():
    def model(y, power):
        return jn.Model(lambda pair: -jnp.sum(jnp.abs(y[:2] - pair) ** power), PRIOR)

    jn.run(KEY, model(FIRST, 1.75))
    with compilations() as names:
        jn.run(KEY, model(FIRST + 1, 1.75))
        assert not names
        jn.run(KEY, model(FIRST, 1.25))
    assert names and all("log_likelihoods" in name for name in names)


FIRST_RUN = """
import sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
import jaxnest as jn
from cases import KEY, compilations, line_model

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
with compilations() as names:
    jn.run(KEY, line_model())
assert jax.config.jax_persistent_cache_min_compile_time_secs == 1
assert not any("walk" in name or "serve" in name for name in names), names
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_run_compiles_no_steps_that_it_does_not_take_and_the_next_process_nothing(tmp_path):
    counts = []
    for _ in range(2):
        with start_python(FIRST_RUN, tmp_path) as process:
            counts.append(list(map(int, process.communicate()[0].split())))
        assert process.returncode == 0
    (_, programs), second = counts
    assert programs > 5 and second == [programs, 0]
