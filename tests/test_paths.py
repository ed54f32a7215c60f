"""The moves of annealed paths and their starts, on their own."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, last_state, line_model
from scipy import integrate, stats

from jaxnest.core import path_starts, paths
from jaxnest.core.annealing import blank_annealing
from jaxnest.core.nested import by_effective_size
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import sphere
from jaxnest.geometry.isokinetic import turned, with_full_speed
from jaxnest.geometry.mixture import blank_mixture
from jaxnest.geometry.tails import Squeeze
from jaxnest.geometry.torus import blank_seam
from jaxnest.numerics.randomness import seed_words, subkey

NDIM, NUM_PATHS, NUM_MOVES = 4, 20_000, 48


@pytest.mark.parametrize("strength", [0, 1e-9, 1, 30])
def test_a_turn_solves_the_equation_of_motion(strength):
    rng = np.random.default_rng(0)
    start, force = with_full_speed(rng.normal(size=(1, 5))), strength * rng.normal(size=5)

    def rates(_, state):
        power = force @ state[:5]
        return [*(5 * force - power * state[:5]) / 4, power]

    end = integrate.solve_ivp(rates, (0, 0.3), [*start[0], 0], rtol=1e-11, atol=1e-13).y[:, -1]
    velocity, energy = turned(start, force[None], np.array([0.3]))
    np.testing.assert_allclose([*velocity[0], energy[0]], end, rtol=1e-8, atol=1e-12)


def of_one_axis(z):
    """Two unequal wells, and a wall."""
    return jnp.where(z > -1.2, z - 2 * (z**2 - 1) ** 2, -jnp.inf)


def z_score_of_paths():
    course = paths.Course(Chart((False,) * NDIM, (True,) * NDIM), num_forward=NUM_PATHS)
    levels, zeros = jnp.linspace(0.7, 1, paths.NUM_KNOTS).at[0].set(0), jnp.zeros(NDIM)
    schedule = paths.Schedule(levels, jnp.full_like(levels, np.log(0.25)), jnp.int32(NUM_MOVES))
    seam = blank_seam(course.chart.periodic, jnp)
    answer = jax.vmap(jax.value_and_grad(lambda z: of_one_axis(z).sum()))

    def leap(clock, flying):
        key = subkey(KEY, clock + 3)
        flying, (points, _) = paths.drift(key, flying, schedule, clock, seam, course)
        return paths.kick(flying, schedule, clock, points, answer(points), 0.0, seam, course)

    q = Squeeze(zeros, zeros), sphere(zeros + 0.3, 0.45), blank_mixture(NDIM, 1)
    start = paths.start_paths(seed_words(KEY), *q, jnp.zeros((0, NDIM)), seam, course)
    ends = jax.lax.fori_loop(jnp.int32(-1), NUM_MOVES * paths.LEAPS_PER_MOVE, leap, start)
    grid = np.linspace(-1.2 + 1e-9, 5, 20_000)
    truth = np.trapezoid(np.exp(of_one_axis(grid)) * stats.norm.pdf(grid), grid) ** NDIM
    weights = np.exp(ends.log_weights) / truth
    assert stats.sem(weights) < 0.05
    return (weights.mean() - 1) / stats.sem(weights)


def test_the_weights_are_unbiased():
    assert abs(z_score_of_paths()) < 4


def test_moves_that_forget_the_energy_of_their_turns_are_biased(monkeypatch):
    monkeypatch.setattr(paths, "turned", lambda *args: (turned(*args)[0], 0.0))
    for name in ("drift", "kick"):  # as they are, since the kernels keep their traces
        monkeypatch.setattr(paths, name, getattr(paths, name).__wrapped__)
    assert abs(z_score_of_paths()) > 10


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f8", 1e-200), ("f4", 1e-30), ("f4", 1e30), ("f8", 0)]
)
def test_the_effective_size_of_weights_does_not_depend_on_their_scale(xp, dtype, scale):
    sizes = by_effective_size(xp.array([scale, 2 * scale, 0], dtype))
    np.testing.assert_allclose(sizes, np.array([0.6, 1.2, 0]) * (scale > 0), rtol=1e-6)


def test_one_draw_of_a_hopeless_fit_does_not_crowd_out_the_nested_samples():
    state = last_state(line_model())
    slots = state.refinement.slots
    slots = slots._replace(weights=1e-200 * (np.arange(len(slots.weights)) == 0))
    state = replace(
        state,
        refinement=state.refinement._replace(slots=slots),
        annealing=blank_annealing(state.settings, np),
    )
    assert len(np.unique(path_starts.training_points(state), axis=0)) > 500
