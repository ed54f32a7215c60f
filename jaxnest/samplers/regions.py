"""What the region samplers share."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.circle import find_seam, wrap
from jaxnest.geometry.ellipsoids import sphere
from jaxnest.geometry.near import Region, make_region, try_region
from jaxnest.geometry.norms import Norm
from jaxnest.numerics.arrays import append_rows, zeros_like_output
from jaxnest.numerics.randomness import subkey
from jaxnest.samplers.protocol import LivePoints, Proposal

# A region that passes fewer trials pads its batch, so the budget of evaluations bounds the time.
_MAX_TRIES = 64
# More than there are ellipsoids in any region.
_MANY_BALLS = 64


def unroll(live: LivePoints) -> tuple[Array, Array]:
    """The live points with each periodic axis cut where it is emptiest, and that seam."""
    seam = find_seam(live.points, live.periodic)
    return wrap(live.points - seam, live.periodic), seam


def unused(region: Region) -> Region:
    """Under vmap, a branch that is not taken still runs. This makes `fill_batch` skip its loop."""
    return region._replace(log_volume=jnp.full_like(region.log_volume, jnp.nan))


def blank_region(count: int, ndim: int, clustered: bool) -> Region:
    def build() -> Region:
        ball = sphere(jnp.zeros(ndim), 1.0)
        extras = (ball, jnp.zeros(count, jnp.int32)) if clustered else (None, None)
        return make_region(jnp.zeros((count, ndim)), ball, "euclidean", *extras)

    return unused(zeros_like_output(build))


def fill_batch(
    key: Array,
    try_draws: Callable[[Array], tuple[Array, Array]],
    log_volume: Array,
    seam: Array,
    live: LivePoints,
    size: int,
) -> Proposal:
    """Repeat `try_draws` and pack what it keeps, so that the likelihood gets a full batch."""

    def try_more(carry: tuple) -> tuple:
        points, count, trials, tries = carry
        points, ends = append_rows(points, count, *try_draws(subkey(key, tries)))
        # Draws after the one that filled the batch do not count as trials.
        used = jnp.sum(ends < size, dtype=jnp.int32) + (ends[-1] >= size)
        return points, ends[-1], trials + used, tries + 1

    zero = jnp.int32(0)
    start = jnp.zeros((size, len(seam)), seam.dtype), zero, zero, zero
    points, count, trials, _ = lax.while_loop(
        lambda c: (c[1] < size) & (c[3] < _MAX_TRIES) & ~jnp.isnan(log_volume), try_more, start
    )
    return Proposal(
        wrap(points + seam, live.periodic), jnp.arange(size) < count, log_volume, trials
    )


def trials_per_try(size: int) -> int:
    """Small rounds still draw enough at once to fill a vector unit."""
    return max(size, 128)


def propose_in(
    key: Array, region: Region, norm: Norm, seam: Array, live: LivePoints, size: int
) -> Proposal:
    # Many balls seldom pass all of a try, so a surplus often saves a second one.
    many_balls = len(region.centres) >= min(len(live.points), _MANY_BALLS)
    trials = trials_per_try(3 * size // 2 if many_balls else size)

    def try_draws(key: Array) -> tuple[Array, Array]:
        return try_region(key, region, trials, norm)

    return fill_batch(key, try_draws, region.log_volume, seam, live, size)
