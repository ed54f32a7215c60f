"""Models, and how they are traced and evaluated."""

from jaxnest.model.model import Model, cube_log_likelihood

__all__ = ["Model", "cube_log_likelihood"]
