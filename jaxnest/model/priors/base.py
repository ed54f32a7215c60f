"""What all distributions share: pytree registration, broadcasting and checks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.numerics.containers import is_masked, unit_of
from jaxnest.numerics.normal import normal_quantile
from jaxnest.numerics.staging import is_traced

Requirements = Iterator[tuple[Any, str]]


class Static:
    """Holds a value in a pytree's structure. Unhashable values compare by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = value
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Static)
            and type(self.value) is type(other.value)
            and bool(self._key == other._key)
        )

    def __repr__(self) -> str:
        return repr(self.value)


jax.tree_util.register_static(Static)


def require_bare(name: str, value: Any) -> None:
    for part in value if isinstance(value, list | tuple) else [value]:
        if is_masked(part) or unit_of(part):
            extra = "a mask" if is_masked(part) else f"the unit {unit_of(part)}"
            raise ValueError(f"{name} has {extra}, which would be lost. Pass the bare numbers.")


class Distribution(ABC):
    """A map from `ndim` uniform numbers to a parameter.

    Subclasses are pytrees: the attributes named in `leaves` are traced, the others are static.
    """

    leaves: ClassVar[tuple[str, ...]] = ()
    _tabulated: ClassVar[tuple[str, ...]] = ()
    """The leaves for whose values a table is made, where they are not traced."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _take_shapes(self, known: Self) -> None:
        """In a traced copy of `known`, take its values where tables are made for them."""
        shapes = {name: getattr(known, name) for name in self._tabulated}
        if not is_traced(shapes):
            vars(self).update(shapes)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self.leaves]
        rest = sorted(vars(self).keys() - set(self.leaves))
        return children, tuple((name, Static(getattr(self, name))) for name in rest)

    @classmethod
    def _unflatten(cls, static: Any, children: Any) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip(cls.leaves, children), **{name: s.value for name, s in static})
        return self

    @property
    @abstractmethod
    def ndim(self) -> int:
        """How many axes of the unit cube it takes."""

    @abstractmethod
    def transform(self, u: Array) -> Any:
        """Map one point of shape (ndim,) in the open unit cube to the parameter."""

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Which of its axes join 1 to 0."""
        return vars(self).get("_periodic") or (False,) * self.ndim

    def requirements(self, xp: ModuleType) -> Requirements:
        """Pairs of a condition on the parameters, computed with `xp`, and its wording."""
        return iter(())

    def _log_density(self, value: Any, point: Array) -> Array | None:
        """The terms of its log density at `value`, which is what the native `point` maps to.

        None if it is not known.
        """
        return None

    def _set_parameters(self, *values: Any) -> None:
        """Store the leaves, and check them unless they are traced."""
        for name, value in zip(self.leaves, values):
            require_bare(f"{type(self).__name__}: {name}", value)
            try:
                # NumPy keeps float64, so that the precision is chosen when the run starts.
                array = jnp.asarray(value, float) if is_traced(value) else np.array(value, float)
            except (TypeError, ValueError):
                raise TypeError(
                    f"{type(self).__name__}: {name} must be a number or an array, but is "
                    f"{value!r}. For a prior that depends on another parameter, use "
                    "priors.Transform or from_numpyro."
                ) from None
            setattr(self, name, array)
        try:
            self.ndim  # noqa: B018
        except ValueError:
            shapes = {name: getattr(self, name).shape for name in self.leaves}
            raise ValueError(f"{type(self).__name__}: the shapes {shapes} do not fit.") from None
        if not is_traced(self):
            for holds, wording in self.requirements(np):
                if not np.all(holds):
                    raise ValueError(f"{self!r}: {wording}.")

    def _set_periodic(self, periodic: Any, shape: tuple[int, ...]) -> None:
        flags = np.asarray(periodic)
        if flags.dtype != bool or flags.shape not in ((), shape):
            raise ValueError(
                f"{type(self).__name__}: periodic must be True, False, or booleans of shape "
                f"{shape}, but is {periodic!r}."
            )
        self._periodic = tuple(np.broadcast_to(flags, shape).ravel().tolist())

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={getattr(self, name)}" for name in self.leaves)
        return f"{type(self).__name__}({parameters})"


class Elementwise(Distribution):
    """Independent draws, one for each element of the broadcast parameters."""

    positive: ClassVar[tuple[str, ...]] = ()
    may_be_infinite: ClassVar[tuple[str, ...]] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(getattr(self, name)) for name in self.leaves))

    @property
    def ndim(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def quantile(self, u: Array) -> Array:
        """The inverse of the cumulative distribution."""

    def transform(self, u: Array) -> Array:
        return self.quantile(jnp.reshape(u, self.shape))

    def requirements(self, xp: ModuleType) -> Requirements:
        parameters = vars(self)
        for name in self.leaves:
            if name not in self.may_be_infinite:
                yield xp.isfinite(parameters[name]), f"{name} must be finite"
        for name in self.positive:
            yield parameters[name] > 0, f"{name} must be positive"
        if "high" in self.leaves:
            yield parameters["low"] < parameters["high"], "low must be less than high"


class FromNormal(Distribution):
    """One with tails, which a run reaches from standard normal numbers, as the cube has no floats
    for the upper one. Only built-in distributions are taken at their word.
    """

    @abstractmethod
    def _from_normal(self, z: Array) -> Any:
        """The parameter at the normal quantiles of a point of the cube."""

    def transform(self, u: Array) -> Any:
        return self._from_normal(normal_quantile(u))


class ElementwiseFromNormal(Elementwise, FromNormal):
    @abstractmethod
    def _quantile_at_normal(self, z: Array) -> Array: ...

    def _from_normal(self, z: Array) -> Array:
        return self._quantile_at_normal(jnp.reshape(z, self.shape))

    def quantile(self, u: Array) -> Array:
        return self._quantile_at_normal(normal_quantile(jnp.asarray(u, float)))
