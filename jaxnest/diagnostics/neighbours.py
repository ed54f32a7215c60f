"""The paper's distance test: do new points lie as far from the live points as chance has it?"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core.settings import Goals, Settings
from jaxnest.core.state import State
from jaxnest.diagnostics.setup import plan_runs
from jaxnest.diagnostics.shrinkage import FAILS_BELOW
from jaxnest.diagnostics.uniformity import ks_test
from jaxnest.drivers.fused import advance, start
from jaxnest.geometry.norms import squared_distances
from jaxnest.model.evaluation import trace_model
from jaxnest.numerics.arrays import read_rows
from jaxnest.numerics.staging import is_traced
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import as_key, whole_number
from jaxnest.problems.contours import Pyramid
from jaxnest.samplers.protocol import Sampler


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class NeighbourResult:
    """The outcome of the nearest-neighbour test. A pytree."""

    p_value: Array
    statistic: Array
    quantiles: Array
    """For each new point, the chance of a nearer live point; uniform if the sampler is right."""

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.p_value):
            return f"NeighbourResult(p_value={self.p_value})"
        side = "close to" if np.nanmean(self.quantiles) < 0.5 else "far from"
        failed = f"FAILED, new points lie too {side} the live points"
        verdict = "passed" if self.p_value >= FAILS_BELOW else failed
        return f"Neighbour test: {verdict} (p = {self.p_value:.3g})"


@partial(jax.jit, static_argnames=("problem", "settings", "num_rounds"))
def _run_batch(
    keys: Array, goals: Goals, problem: Pyramid, settings: Settings, num_rounds: int
) -> NeighbourResult:
    model = trace_model(problem.model)

    def one_round(before: State, _: None) -> tuple[State, Array]:
        after = advance(before, model, 1)
        live = read_rows(before.record.points, before.front.num_dead, settings.num_live)
        pool = read_rows(after.record, before.front.num_dead, settings.pool_size)
        new = pool.points[jnp.nonzero(pool.born == after.front.round, size=settings.round_size)]
        # In the supremum norm, both the contour and the ball around a new point are boxes.
        reach = jnp.sqrt(jnp.min(squared_distances(new, live, "supremum"), axis=1, keepdims=True))
        half = (
            jnp.exp(jnp.minimum(problem.log_volume(before.front.threshold), 0) / problem.ndim) / 2
        )
        overlap = jnp.minimum(new - 0.5 + reach, half) - jnp.maximum(new - 0.5 - reach, -half)
        share = jnp.prod(overlap / (2 * half), axis=1)
        quantiles = -jnp.expm1(settings.num_live * jnp.log1p(-share))
        return after, jnp.where(after.front.round > before.front.round, quantiles, jnp.nan)

    # Over the first nat, the core draws from the prior, whatever the sampler.
    skipped = settings.num_live // settings.round_size + 1

    def run_one(key: Array) -> Array:
        return lax.scan(one_round, start(key, model, goals, settings), length=skipped + num_rounds)[
            1
        ]

    quantiles = jax.vmap(run_one)(keys)[:, skipped:].reshape(len(keys), -1)
    statistic, p_value = ks_test(quantiles)
    return NeighbourResult(p_value=p_value, statistic=statistic, quantiles=quantiles)


@own_switches()
def neighbour_test(
    key: Array,
    sampler: Sampler | None,
    ndim: int,
    *,
    num_live: int = 400,
    num_iterations: int = 2_000,
    num_runs: int = 8,
    max_evals: int | None = None,
) -> NeighbourResult:
    """Test the distance from each new point to its nearest live point, on the hyper-pyramid.

    It catches walks that are too short. The arguments are those of `shrinkage_test`. The distances
    are not quite independent, so a right sampler fails somewhat less often than the p-value says.
    """
    problem = Pyramid(ndim, slope=1.0)
    num_iterations = whole_number("num_iterations", num_iterations, 10)
    num_runs = whole_number("num_runs", num_runs)
    # A round may remove up to twice the points that it is asked for.
    room = 2 * num_iterations + 3 * whole_number("num_live", num_live)
    settings, goals = plan_runs(sampler, problem, num_live, room, num_runs, None, max_evals)
    num_rounds = -(-num_iterations // settings.round_size)
    return _run_batch(jax.random.split(as_key(key), num_runs), goals, problem, settings, num_rounds)
