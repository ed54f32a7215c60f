"""A sampler's methods as the core calls them: compiled, checked, and with keys given as words."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.numerics.arrays import write_rows
from jaxnest.numerics.kernels import changed_leaves, kernel, with_changes
from jaxnest.numerics.lapack import one_matrix_at_a_time
from jaxnest.numerics.normal import in_support
from jaxnest.numerics.randomness import key_of
from jaxnest.samplers.auto import Auto, AutoState, ByLeaps
from jaxnest.samplers.hamiltonian import Hamiltonian, follow_gradients
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler, as_arrays, like_state


def is_built_in(sampler: Any) -> bool:
    return type(sampler).__module__.startswith("jaxnest.")


def call(sampler: Sampler, method: str, key: Array, *args: Any) -> Any:
    """For use under a trace. Unlike the built-in samplers, a user's may call LAPACK."""
    fn: Callable[..., Any] = getattr(sampler, method)
    return (fn if is_built_in(sampler) else one_matrix_at_a_time(fn))(key, *args)


def _strongly_typed(state: Any) -> Any:
    """A weak type would compile each kernel a second time, when its own output comes back."""

    def convert(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf

    return jax.tree.map(convert, state)


def _changes(old: Any, new: Any) -> list[Any]:
    return changed_leaves(old, _strongly_typed(like_state(old, new)))


@kernel(0, 3)
def init(sampler: Sampler, words: Array, live: LivePoints, size: int) -> Any:
    return _strongly_typed(call(sampler, "init", key_of(words), live, size))


@kernel(0)
def _prepare(sampler: Sampler, words: Array, state: Any, live: LivePoints) -> list[Any]:
    return _changes(state, call(sampler, "prepare", key_of(words), state, live))


def prepare(sampler: Sampler, words: Array, state: Any, live: LivePoints) -> Any:
    if type(sampler) is Auto:  # it has kernels of its own, to compile only what it chooses
        return sampler.prepare(words, state, live)
    return with_changes(state, _prepare(sampler, words, state, live))


@kernel(0, 4)
def _propose(
    sampler: Sampler, words: Array, state: Any, live: LivePoints, size: int
) -> tuple[list[Any], Proposal]:
    new, proposal = call(sampler, "propose", key_of(words), state, live, size)
    proposal = as_arrays(proposal, live, size)
    valid = proposal.valid & in_support(proposal.points, live.normal)
    points = jnp.where(valid[:, None], proposal.points, live.points[-1])
    return _changes(state, new), proposal._replace(points=points, valid=valid)


def propose(
    sampler: Sampler, words: Array, state: Any, live: LivePoints, size: int
) -> tuple[Any, Proposal]:
    """Rows that are not valid hold a live point, so that the likelihood can take them all."""
    changes, proposal = _propose(sampler, words, state, live, size)
    return with_changes(state, changes), proposal


@kernel(0, 5)
def propose_each(
    sampler: Sampler, words: Array, count: Array, state: Any, live: LivePoints, size: int
) -> tuple[list[Any], Proposal]:
    """For the first `count` rows of `words`: the changes to this one state, and the proposals."""

    def propose_at(index: Array) -> tuple[list[Any], Proposal]:
        return _propose(sampler, words[index], state, live, size)

    def add(index: Array, stacked: Any) -> Any:
        return write_rows(stacked, jax.tree.map(lambda a: a[None], propose_at(index)), index)

    shapes = jax.eval_shape(propose_at, count)
    blank = jax.tree.map(lambda a: jnp.zeros((len(words), *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, add, blank)


@kernel(0)
def _update(
    sampler: Sampler, words: Array, state: Any, live: LivePoints, draws: Draws
) -> tuple[list[Any], Draws]:
    new, draws = call(sampler, "update", key_of(words), state, live, draws)
    return _changes(state, new), draws


def has_update(sampler: Sampler) -> bool:
    return type(sampler).update is not Sampler.update


def update(
    sampler: Sampler, words: Array, state: Any, live: LivePoints, draws: Draws
) -> tuple[Any, Draws]:
    changes, draws = _update(sampler, words, state, live, draws)
    return with_changes(state, changes), draws


def takes_gradients(sampler: Sampler) -> bool:
    return isinstance(sampler, Hamiltonian | ByLeaps)


def walks(sampler: Sampler) -> bool:
    """Whether its proposals depend on the values of the last batch."""
    return has_update(sampler) or takes_gradients(sampler)


@kernel()
def _follow(
    state: Any, live: LivePoints, draws: Draws, gradients: Array
) -> tuple[list[Any], Draws]:
    is_auto = isinstance(state, AutoState)
    new, draws = follow_gradients(state.flights if is_auto else state, live, draws, gradients)
    return _changes(state, state._replace(flights=new) if is_auto else new), draws


def update_with_gradients(
    state: Any, live: LivePoints, draws: Draws, gradients: Array
) -> tuple[Any, Draws]:
    changes, draws = _follow(state, live, draws, gradients)
    return with_changes(state, changes), draws
