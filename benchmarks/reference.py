"""The paper's algorithm in plain NumPy and SciPy, as the baseline for speed."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from jaxnest.geometry.norms import log_unit_ball_volume

BATCH = 1000


def compute_radius(rng: np.random.Generator, live: np.ndarray, num_resamples: int = 50) -> float:
    radius = 0.0
    for _ in range(num_resamples):
        chosen = np.zeros(len(live), bool)
        chosen[rng.integers(len(live), size=len(live))] = True
        radius = max(radius, cdist(live[~chosen], live[chosen]).min(axis=1).max())
    return radius


def draw_near(
    rng: np.random.Generator, live: np.ndarray, radius: float, size: int, variant: int
) -> np.ndarray:
    count, ndim = live.shape
    if variant == 1:
        candidates = rng.random((size, ndim))
        return candidates[cdist(candidates, live).min(axis=1) < radius]
    directions = rng.normal(size=(size, ndim))
    lengths = radius * rng.random(size) ** (1 / ndim) / np.linalg.norm(directions, axis=1)
    candidates = live[rng.integers(count, size=size)] + lengths[:, None] * directions
    candidates = candidates[np.all((candidates > 0) & (candidates < 1), axis=1)]
    overlaps = np.sum(cdist(candidates, live) < radius, axis=1)
    return candidates[rng.random(len(candidates)) * overlaps < 1]


def dead_log_likelihoods(
    rng: np.random.Generator,
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    ndim: int,
    num_live: int,
    num_iterations: int,
    rebuild_every: int = 50,
) -> np.ndarray:
    """RadFriends, with batched candidates and a region that is reused: both speed it up."""
    live = rng.random((num_live, ndim))
    values, dead = log_likelihood(live), np.empty(num_iterations)
    queue, queue_values = live[:0], values[:0]
    for iteration in range(num_iterations):
        if iteration % rebuild_every == 0:
            centres, radius = live.copy(), compute_radius(rng, live)
            log_balls = np.log(num_live) + log_unit_ball_volume(ndim) + ndim * np.log(radius)
        worst = values.argmin()
        dead[iteration] = values[worst]
        while not (above := queue_values > values[worst]).any():
            queue = draw_near(rng, centres, radius, BATCH, variant=1 if log_balls > 0 else 2)
            queue_values = log_likelihood(queue)
        first = above.argmax()
        live[worst], values[worst] = queue[first], queue_values[first]
        queue, queue_values = queue[first + 1 :], queue_values[first + 1 :]
    return dead
