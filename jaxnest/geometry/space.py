"""The coordinates in which a mixture lies.

As a rule they make the prior a standard normal, so that the mixture has no faces to spill over and
fits unconstrained parameters exactly. Periodic axes are first cut at their `seam`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.factors import gram_schmidt_with_inverse
from jaxnest.geometry.taper import Taper
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.normal import log_normal_density, normal_cdf


class Space(NamedTuple):
    straight: Array
    """The axes that stay in the cube: the map to the normal would bend a flat prior's ridge."""
    taper: Taper | None = None
    """A last step, which makes a tube of a funnel or a bent ridge."""

    def _log_prior(self, position: Array) -> Array:
        each = log_normal_density(position[..., None])
        return jnp.sum(jnp.where(self.straight, 0, each), axis=-1)

    def enter(self, points: Array, seam: Seam, chart: Chart) -> tuple[Array, Array]:
        """The positions of a run's points, and the prior's log density there."""
        position = jnp.where(self.straight, points, chart.to_normal(points, seam))
        if self.taper is None:
            return position, self._log_prior(position)
        tube, log_volume = self.taper.to_tube(position)
        return tube, self._log_prior(position) + log_volume

    def leave(self, position: Array, seam: Seam, chart: Chart) -> tuple[Array, Array]:
        """The inverse of `enter`, with the same density."""
        taper = self.taper
        position, log_volume = (position, 0) if taper is None else taper.from_tube(position)
        points = jnp.where(self.straight, position, chart.from_normal(position, seam))
        return points, self._log_prior(position) + log_volume

    def carry(self, shapes: Ellipsoid, heights: Array) -> tuple[Ellipsoid, Array]:
        """Gaussians of the normal space and their log heights, as they lie here to first order."""
        (centre, axes, inverse), (straight, taper) = shapes, self
        log_slopes = jnp.where(straight, log_normal_density(centre[..., None]), 0)
        slopes, heights = jnp.exp(log_slopes), heights - jnp.sum(log_slopes, axis=1)
        centre = jnp.where(straight, normal_cdf(centre), centre)
        axes, inverse = axes * slopes[:, None], inverse / slopes[:, :, None]
        if taper is None:
            return Ellipsoid(centre, axes, inverse), heights
        tails = jnp.broadcast_to(centre[:, None], axes.shape)
        in_tube = jax.jvp(jax.vmap(lambda each: taper.to_tube(each)[0]), (tails,), (axes,))[1]
        centre, log_volume = taper.to_tube(centre)
        shapes = Ellipsoid(centre, *jax.vmap(gram_schmidt_with_inverse)(in_tube))
        return shapes, heights + log_volume
