"""A cheap stand-in for ln L, learned from the latest evaluations. It only ever picks candidates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.geometry.circle import Periodic
from jaxnest.geometry.ellipsoids import Ellipsoid, fit_covariance
from jaxnest.geometry.network import Network, Training, round_hill, trained
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.staging import array_module

# In its own units, for inputs and outputs. It keeps ln L of -inf, and strays, within float32.
_FARTHEST = 100


class Surrogate(NamedTuple):
    network: Network
    frame: Ellipsoid
    level: Array
    scale: Array
    """The network gives (ln L - level) / scale."""


class Lessons(NamedTuple):
    """Evaluated points, the latest first."""

    points: Array
    log_likelihood: Array
    """NaN for padding."""
    num_used: Array


def blank_surrogate(periodic: Periodic, xp: Any) -> Surrogate:
    size, zero = len(periodic) + sum(periodic), xp.zeros((), float_dtype())
    identity = xp.eye(size, dtype=zero.dtype)
    frame = Ellipsoid(centre=0 * identity[0], axes=identity, inverse=identity)
    return Surrogate(network=round_hill(size, xp), frame=frame, level=zero, scale=zero + 1)


def blank_lessons(room: int, ndim: int, xp: Any) -> Lessons:
    points = xp.zeros((room, ndim), float_dtype())
    return Lessons(points=points, log_likelihood=points[:, 0], num_used=xp.zeros((), np.int32))


def with_lessons(old: Lessons, points: Array, values: Array, room: int | None = None) -> Lessons:
    xp, room = array_module(old.points, points), room or len(old.points)
    return Lessons(
        points=xp.concatenate([points, old.points])[:room],
        log_likelihood=xp.concatenate([values, old.log_likelihood])[:room],
        num_used=xp.minimum(old.num_used + len(points), room),
    )


def _features(points: Array, periodic: Periodic) -> Array:
    """An angle becomes a point on a circle, which has no seam."""
    if not any(periodic):
        return points
    angles = 2 * np.pi * points[:, np.array(periodic)]
    return jnp.hstack([points[:, ~np.array(periodic)], jnp.cos(angles), jnp.sin(angles)])


def _bounded(values: Array) -> Array:
    return jnp.clip(values, -_FARTHEST, _FARTHEST).astype(np.float32)


def _inputs(surrogate: Surrogate, points: Array, periodic: Periodic) -> Array:
    return _bounded(surrogate.frame.whiten(_features(points, periodic)))


def height(surrogate: Surrogate, points: Array, periodic: Periodic) -> Array:
    """The guess of ln L, less the level."""
    return surrogate.scale * surrogate.network(_inputs(surrogate, points, periodic))


def refitted(
    key: Array,
    network: Network,
    lessons: Lessons,
    typical: Array,
    level: Array,
    scale: Array,
    periodic: Periodic,
    training: Training,
) -> Surrogate:
    """In the frame of the `typical` points. Contours keep their shape as they shrink, so the old
    network is a better start in the new frame than if it were carried over exactly.
    """
    frame = fit_covariance(_features(typical, periodic))
    surrogate = Surrogate(network=network, frame=frame, level=level, scale=scale)
    inputs = _inputs(surrogate, lessons.points, periodic)
    targets = _bounded((lessons.log_likelihood - level) / scale)
    network = trained(key, network, inputs, targets, lessons.num_used, training)
    return surrogate._replace(network=network)
