"""Traced programs: walking through them, and telling whether two compute the same."""

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend import core

# Rules of differentiation are wrapped anew in every trace. Their place in the source stands in.
_RULES = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"])
_CALLS_OUT = frozenset(["pure_callback", "io_callback", "debug_callback", "ffi_call"])
_inner_forms: WeakKeyDictionary[Any, "Form"] = WeakKeyDictionary()


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Its own, and once each those of the programs that it calls."""
    seen, waiting = set(), [jaxpr]
    while waiting:
        for step in waiting.pop().eqns:
            yield step
            for inner in core.jaxprs_in_params(step.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def calls_out(jaxpr: core.Jaxpr) -> bool:
    """Whether it calls Python or foreign code, which may not expect several threads."""
    return any(step.primitive.name in _CALLS_OUT for step in equations(jaxpr))


def as_numpy(value: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


@dataclass(frozen=True, eq=False)
class _Identity:
    """Keeps its value alive, so that no other can take its address."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    array = as_numpy(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if array.size <= 1 else hashlib.sha256(data).digest()


def _parameter(name: str, value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if value not in _inner_forms:
            _inner_forms[value] = Form(value if isinstance(value, core.Jaxpr) else value.jaxpr)
        # The constants may be views of the user's arrays, so they are read every time.
        return _inner_forms[value], tuple(map(_contents, getattr(value, "consts", ())))
    if name in _RULES:
        return getattr(getattr(value, "debug_info", None), "func_src_info", None)
    if isinstance(value, tuple | list):
        return tuple(_parameter(name, item) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _contents(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


class Form:
    """A key that is equal for jaxprs that map equal constants and inputs to equal outputs."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def operands(atoms: Any) -> tuple:
            return tuple(
                (atom.aval, _contents(atom.val)) if type(atom) is core.Literal else numbers[atom]
                for atom in atoms
            )

        steps = []
        for index, step in enumerate(jaxpr.eqns):
            parameters = tuple((k, _parameter(k, value)) for k, value in step.params.items())
            steps.append((step.primitive, parameters, operands(step.invars)))
            numbers.update((v, (index, place)) for place, v in enumerate(step.outvars))  # type: ignore[misc]
        self._key = tuple(v.aval for v in inputs), tuple(steps), operands(jaxpr.outvars)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Form) and self._key == other._key)


def without_constants(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The same program, taking its constants as its first inputs, and holding on to none."""
    old = traced.jaxpr
    inputs, names = [*old.constvars, *old.invars], old.debug_info._replace(arg_names=None)
    return core.ClosedJaxpr(core.Jaxpr([], inputs, old.outvars, old.eqns, old.effects, names), [])
