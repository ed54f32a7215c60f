"""A model as the drivers use it: evaluated on batches of points.

A point lies in the unit cube, or is native: then its axes of priors with tails hold the normal
quantile of the uniform number, which has floats however far out the data lie.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnest.geometry.chart import Traits
from jaxnest.model.differences import by_differences
from jaxnest.model.model import (
    FactorModel,
    Model,
    call_likelihood,
    factor_model,
    log_factor,
    prior_is_valid,
)
from jaxnest.model.priors.base import Static
from jaxnest.model.priors.trees import add_logs
from jaxnest.model.traced_prior import Description, TracedPrior, point_like, trace_prior
from jaxnest.model.tracing import Program, Traced, trace
from jaxnest.numerics.arrays import append_rows, map_used_rows, rows
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.lapack import looped_batches
from jaxnest.numerics.rewriting import rewritten_for_cpu
from jaxnest.numerics.sines import vectorised_sines

# A CPU takes a likelihood of at least this time in blocks of points. That is up to twice as fast,
# and can leave out the padding, which is a quarter to two thirds of a walk's batches.
_LEAST_NANOSECONDS_FOR_BLOCKS = 1000
# A block's arrays fit the first cache, and it needs no more points than fill the vector units.
_ELEMENTS_IN_BLOCK, _POINTS_IN_BLOCK = 4000, 32
# But it is large enough that the work which its points share stays this small a part.
_SHARED_PART = 0.1


class Spread(NamedTuple):
    """How a batch is given and divided."""

    is_native: bool = False
    batch_size: int | None = None
    devices: tuple[Any, ...] | None = None


class Evaluator(Protocol):
    """Both `TracedModel` and `PythonEvaluator`."""

    @property
    def traits(self) -> Traits: ...

    @property
    def prior_is_valid(self) -> Array: ...

    @property
    def is_python(self) -> bool: ...

    @property
    def skips_padding(self) -> bool:
        """Whether it takes rows of NaN, whose values then mean nothing."""

    @property
    def factor(self) -> "TracedModel | None":
        """The model whose evidence normalises a reweighted prior."""

    def log_likelihoods(self, points: Array, spread: Spread) -> Array:
        """With the factor of a reweighted prior."""

    def with_gradients(self, points: Array, spread: Spread) -> tuple[Array, Array]:
        """ln L and its gradient. Without `has_gradient`, this takes ndim + 1 evaluations each."""

    def nudged_log_likelihoods(self, points: Array, neighbours: Array, spread: Spread) -> Array:
        """ln L at the neighbours, with `nudge` for the parameters that they do not move."""

    def describe(
        self, points: Array, num_used: Array, block: int, spread: Spread, is_final: bool = True
    ) -> Description:
        """Of the first `num_used` points, in as many rows as there are points.

        Unless it `is_final`, it has no aux, and needs neither the likelihood nor a pool.
        """


def map_points(fn: Callable[..., Any], batch_size: int | None, *arrays: Array) -> Any:
    def mapped(*arrays: Array) -> Any:
        if batch_size is None or batch_size >= len(arrays[0]):
            return jax.vmap(fn)(*arrays)
        return lax.map(lambda row: fn(*row), arrays, batch_size=batch_size)

    return rewritten_for_cpu(mapped, looped_batches, vectorised_sines)(*arrays)


def _padded(arrays: tuple[Array, ...], multiple: int) -> tuple[Array, ...]:
    return tuple(jnp.pad(a, ((0, -len(a) % multiple), (0, 0)), "edge") for a in arrays)


def _skipping_padding(
    fn: Callable[..., Any], batch_size: int | None, block: int, *arrays: Array
) -> Any:
    """A row of NaN gets the answer of another. A CPU packs the rest, and stops behind them."""
    count, is_wanted = len(arrays[0]), ~jnp.isnan(arrays[0][:, 0])
    filled = [
        jnp.where(is_wanted[:, None], a, jnp.nan_to_num(a[is_wanted.argmax()], nan=0.5))
        for a in arrays
    ]

    @jax.jit
    def of_block(joined: Array) -> Any:
        return map_points(fn, None, *jnp.split(joined, len(arrays), axis=1))

    def in_blocks(*arrays: Array) -> Any:
        joined = jnp.hstack(arrays)
        blank = jnp.broadcast_to(joined[0], (count + -count % block, joined.shape[1]))
        packed, ends = append_rows(blank, jnp.int32(0), joined, is_wanted)
        values = map_used_rows(of_block, packed, ends[-1], block)
        return jax.tree.map(lambda leaf: rows(leaf, jnp.maximum(ends - 1, 0)), values)

    return lax.platform_dependent(
        *filled, cpu=in_blocks, default=partial(map_points, fn, batch_size)
    )


def _spread_out(fn: Callable[..., Any], model: Any, spread: Spread, *arrays: Array) -> Any:
    def on_one_device(model: Any, arrays: tuple[Array, ...]) -> Any:
        count, at_point = len(arrays[0]), partial(fn, model)
        if not model.goes_in_blocks:
            return map_points(at_point, spread.batch_size, *arrays)
        block = min(model.block(count), spread.batch_size or count)
        return _skipping_padding(at_point, spread.batch_size, block, *arrays)

    if spread.devices is None:
        return on_one_device(model, arrays)
    count, padded = len(arrays[0]), _padded(arrays, len(spread.devices))
    mesh, split, whole = Mesh(np.array(spread.devices), ("x",)), PartitionSpec("x"), PartitionSpec()
    values = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(model, padded)
    values = lax.with_sharding_constraint(values, NamedSharding(mesh, whole))
    return jax.tree.map(lambda leaf: leaf[:count], values)


@kernel(2)
def describe_points(prior: TracedPrior, points: Array, spread: Spread) -> Description:
    return map_points(lambda u: prior.describe(u, spread.is_native), spread.batch_size, points)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedModel:
    """The `Evaluator` of a model that JAX can trace. Its leaves are all the data that it reads."""

    prior: TracedPrior
    likelihood: Traced
    prior_is_valid: Array
    factor: "TracedModel | None"
    is_python: bool = field(metadata={"static": True})
    is_factor: bool = field(metadata={"static": True})

    @property
    def traits(self) -> Traits:
        return Traits(
            periodic=self.prior.periodic,
            normal=self.prior.normal,
            has_gradient=_has_gradient(self),
            is_python=self.is_python,
            is_factor=self.is_factor,
        )

    def at_point(self, u: Array, is_native: bool) -> tuple[Array, Any, Any]:
        """ln L, the parameters and the aux."""
        params = self.prior.transform(u, is_native)
        value, aux = self.likelihood(self.prior.model_leaves, u, params)
        return value, params, aux

    def log_likelihoods(self, points: Array, spread: Spread) -> Array:
        return _log_likelihoods(self, points, spread)

    def with_gradients(self, points: Array, spread: Spread) -> tuple[Array, Array]:
        if self.traits.has_gradient:
            return _with_gradients(self, points, spread)
        normal = self.prior.normal if spread.is_native else ()
        return by_differences(lambda moved: self.log_likelihoods(moved, spread), points, normal)

    def nudged_log_likelihoods(self, points: Array, neighbours: Array, spread: Spread) -> Array:
        return _nudged_log_likelihoods(self, points, neighbours, spread)

    def describe(
        self, points: Array, num_used: Array, block: int, spread: Spread, is_final: bool = True
    ) -> Description:
        aux = self.likelihood.program.outputs[1] if is_final else None

        def of_block(points: Array) -> Description:
            described = describe_points(self.prior, points, spread)
            return described._replace(
                aux=_aux(self, points, spread) if jax.tree.leaves(aux) else aux
            )

        return map_used_rows(of_block, points, num_used, block)

    @property
    def programs(self) -> tuple[Program, Program]:
        return self.prior.traced.program, self.likelihood.program

    @property
    def calls_out(self) -> bool:
        return any(program.calls_out for program in self.programs)

    @property
    def is_heavy(self) -> bool:
        return any(program.is_heavy for program in self.programs)

    @property
    def goes_in_blocks(self) -> bool:
        is_dear = self.likelihood.program.work.each >= _LEAST_NANOSECONDS_FOR_BLOCKS
        return is_dear and not self.calls_out

    @property
    def skips_padding(self) -> bool:
        return self.is_python or self.goes_in_blocks

    def block(self, count: int) -> int:
        """How many of `count` points a CPU takes at a time."""
        work = self.likelihood.program.work
        if not self.goes_in_blocks:
            return count
        least = sum(p.work.shared for p in self.programs) / (_SHARED_PART * work.each)
        most = max(min(_ELEMENTS_IN_BLOCK // work.largest, _POINTS_IN_BLOCK), least, 1)
        return math.ceil(count / math.ceil(count / math.floor(most)))


def _has_gradient(model: TracedModel) -> bool:
    """By trying, once for each pair of programs."""
    prior, likelihood = model.programs
    if prior not in likelihood.has_gradient_after:
        point = jax.ShapeDtypeStruct((len(model.prior.periodic),), likelihood.outputs[0].dtype)
        gradient = jax.grad(lambda m, u: m.at_point(u, is_native=True)[0], argnums=1)
        try:
            jax.eval_shape(gradient, model, point)
            likelihood.has_gradient_after[prior] = True
        except Exception:  # each primitive without a derivative has its own error
            likelihood.has_gradient_after[prior] = False
    return likelihood.has_gradient_after[prior]


def is_self_contained(model: Any) -> bool:
    """Whether XLA can evaluate it with no help from Python, and without anyone noticing."""
    return isinstance(model, TracedModel) and not model.calls_out


@kernel(2)
def _log_likelihoods(model: TracedModel, points: Array, spread: Spread) -> Array:
    return _spread_out(lambda m, u: m.at_point(u, spread.is_native)[0], model, spread, points)


@kernel(2)
def _with_gradients(model: TracedModel, points: Array, spread: Spread) -> tuple[Array, Array]:
    both = jax.value_and_grad(lambda m, u: m.at_point(u, spread.is_native)[0], argnums=1)
    return _spread_out(both, model, spread, points)


@kernel(3)
def _nudged_log_likelihoods(
    model: TracedModel, points: Array, neighbours: Array, spread: Spread
) -> Array:
    def at_neighbour(model: TracedModel, u: Array, neighbour: Array) -> Array:
        both = jax.vmap(lambda p: model.prior.transform(p, spread.is_native))(
            jnp.stack([u, neighbour])
        )
        here, there = (jax.tree.map(itemgetter(i), both) for i in (0, 1))
        params = model.prior.nudge(here, there, model.prior.moving_parts(u, spread.is_native))
        return model.likelihood(model.prior.model_leaves, neighbour, params)[0]

    return _spread_out(at_neighbour, model, spread, points, neighbours)


@kernel(2)
def _aux(model: TracedModel, points: Array, spread: Spread) -> Any:
    return map_points(lambda u: model.at_point(u, spread.is_native)[2], spread.batch_size, points)


def trace_factor(model: Model) -> TracedModel | None:
    of_factor = factor_model(model)
    return None if of_factor is None else trace_model(of_factor)


def trace_model(model: Model, stand_in: Callable[..., Any] | None = None) -> TracedModel:
    """`stand_in` takes the place of a Python likelihood. It gets the point, its parameters, and
    whether it is wanted.
    """
    prior, structure = trace_prior(model), jax.tree.structure(model)

    def likelihood(leaves: list[Any], u: Array, params: Any) -> tuple[Array, Any]:
        factor = log_factor(model.prior, params)
        if stand_in is None:
            value, aux = call_likelihood(jax.tree.unflatten(structure, leaves), params)
        else:
            is_wanted = ~jnp.isnan(u[0]) & (factor is None or factor > -jnp.inf)
            value, aux = stand_in(u, params, is_wanted)
        return value if factor is None else add_logs(factor, value), aux

    def with_flags_as_constants(leaves: list[Any], u: Array, params: Any) -> tuple[Array, Any]:
        return likelihood([flags.get(i, leaf) for i, leaf in enumerate(leaves)], u, params)

    inputs = prior.model_leaves, point_like(model), prior.traced.program.outputs
    flags = {i: Static(x) for i, x in enumerate(inputs[0]) if type(x) in (bool, int)}
    flags = {i: x for i, x in flags.items() if i >= len(jax.tree.leaves(model.prior))}
    try:
        traced = trace(likelihood, *inputs)
    except (TypeError, IndexError):
        if not flags:
            raise
        # They steer an `if`, a loop or a shape.
        traced = trace(with_flags_as_constants, *inputs)
    return TracedModel(
        prior=prior,
        likelihood=traced,
        prior_is_valid=prior_is_valid(model),
        factor=trace_factor(model),
        is_python=stand_in is not None,
        is_factor=isinstance(model, FactorModel),
    )
