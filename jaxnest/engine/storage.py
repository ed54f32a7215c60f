"""Saving and loading results and states."""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnest.engine.evaluate import map_points
from jaxnest.engine.program import start
from jaxnest.engine.settings import Goals, Settings, check_sampler
from jaxnest.engine.state import State
from jaxnest.model import Model, cube_log_likelihood, periodic_axes
from jaxnest.results.archive import (
    PathLike,
    check_precision,
    decode_tree,
    encode_tree,
    read_archive,
    write_archive,
)
from jaxnest.results.checks import Checks
from jaxnest.results.result import Result
from jaxnest.samplers.auto import Auto
from jaxnest.samplers.friends import RadFriends, SupFriends
from jaxnest.samplers.friends_walk import FriendsWalk
from jaxnest.samplers.metropolis import Metropolis
from jaxnest.samplers.mlfriends import MLFriends
from jaxnest.samplers.multi_ellipsoid import MultiEllipsoid
from jaxnest.samplers.protocol import Sampler
from jaxnest.samplers.rejection import Rejection
from jaxnest.samplers.slice import Slice

_BUILT_IN = {
    cls.__name__: cls
    for cls in (
        Auto,
        FriendsWalk,
        Metropolis,
        MLFriends,
        MultiEllipsoid,
        RadFriends,
        Rejection,
        Slice,
        SupFriends,
    )
}
_SIZES = ("num_live", "round_size", "max_samples", "num_slots", "batch_size")
_NUM_WITNESSES = 8


def _describe_sampler(sampler: Sampler) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, bool | int | float | str | None):
            return value
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))

    name = type(sampler).__name__
    options = {key: plain(value) for key, value in getattr(sampler, "__dict__", {}).items()}
    return {"name": name, "built_in": _BUILT_IN.get(name) is type(sampler), "options": options}


def _fingerprint(model: Model) -> dict[str, Any]:
    def digest(tree: Any) -> str:
        hashed = hashlib.sha256()
        for leaf in jax.tree.leaves(tree):
            array = np.asarray(leaf)
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            hashed.update(f"{array.shape}".encode() + array.tobytes())
        return hashed.hexdigest()

    return {
        "number of parameters": model.ndim,
        "periodic axes": list(periodic_axes(model)),
        "prior": digest(model.prior),
        "data": digest(model.args),
    }


def _named_arrays(state: State) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def save(path: PathLike, value: Result | State, model: Model | None = None) -> None:
    """Write a result, a batch of results, or a state. The file is replaced whole or not at all.

    Given the `model` of a state, the file also records a digest of its data and prior.
    """
    if isinstance(value, Result):
        arrays = {**vars(value), **{f"checks.{k}": v for k, v in value.checks._asdict().items()}}
        del arrays["checks"], arrays["samples"]

        def store(leaf: Any) -> str:
            name = f"samples.{sum(name.startswith('samples.') for name in arrays)}"
            arrays[name] = leaf
            return name

        write_archive(
            path, {"kind": "result", "samples": encode_tree(value.samples, store)}, arrays
        )
    elif isinstance(value, State):
        if jnp.ndim(value.num_evals):
            raise ValueError("This is a batch of states. Save each run's state to its own file.")
        header = {
            "kind": "state",
            "precision": value.record.points.dtype.name,
            "sampler": _describe_sampler(value.settings.sampler),
            "settings": {name: getattr(value.settings, name) for name in _SIZES},
            "model": model and _fingerprint(model),
        }
        write_archive(path, header, _named_arrays(value))
    else:
        raise TypeError(
            f"save(path, value) takes a Result or a State, but got {type(value).__name__}."
        )


def mismatch(path: PathLike, what: str) -> ValueError:
    return ValueError(
        f"{path} belongs to another run: {what}. It was left untouched. "
        "Use the model and options of that run, or another path."
    )


def _check_likelihood(path: PathLike, state: State, model: Model) -> None:
    """Code cannot be compared, so the likelihood must reproduce some of the saved values."""
    num_used = int(state.front.num_dead) + state.settings.num_live
    index = np.linspace(0, num_used - 1, _NUM_WITNESSES).astype(int)
    points, saved = (np.asarray(array)[index] for array in state.record[:2])
    values = np.asarray(
        jax.jit(
            lambda m, p: map_points(
                lambda u: cube_log_likelihood(m, u), p, state.settings.batch_size
            )
        )(model, points)
    )
    values = np.where(values < np.inf, values, -np.inf)
    # Another batch size or machine may round differently.
    eps = float(np.finfo(saved.dtype).eps)
    if not np.allclose(values, saved, rtol=200 * eps, atol=20 * eps**0.5):
        raise mismatch(path, "the model gives other log-likelihoods at the saved points")


def _load_state(
    path: PathLike, header: dict[str, Any], arrays: dict[str, Any], model: Model, sampler: Any
) -> State:
    check_precision(path, header["precision"])
    fingerprint = _fingerprint(model)
    for name, saved in (header["model"] or {}).items():
        if fingerprint[name] != saved:
            raise mismatch(path, f"the model differs in its {name}")
    described = header["sampler"]
    if sampler is None and not described["built_in"]:
        raise ValueError(f"{path} was run with your own {described['name']}. Pass it as sampler=.")
    if sampler is None:
        sampler = _BUILT_IN[described["name"]](**described["options"])
    elif _describe_sampler(check_sampler(sampler)) != described:
        raise mismatch(path, f"its sampler is {described['name']} with {described['options']}")
    settings = Settings(sampler, devices=None, **header["settings"])
    goals = Goals(*(arrays[f"goals.{name}"] for name in Goals._fields))
    template = jax.eval_shape(lambda: start(jax.random.key(0), model, goals, settings))
    leaves = []
    for name, expected in _named_arrays(template).items():
        if name not in arrays or arrays[name].shape != expected.shape:
            raise mismatch(path, f"its {name} does not fit this model and sampler")
        leaves.append(jnp.array(arrays[name], expected.dtype))
    state = jax.tree.unflatten(jax.tree.structure(template), leaves)
    _check_likelihood(path, state, model)
    return state


def _on_device(array: np.ndarray) -> Any:
    """Unless JAX's present setting would round it."""
    return (
        jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array
    )


def load(path: PathLike, model: Model | None = None, *, sampler: Sampler | None = None) -> Any:
    """Read what `save` or a checkpoint wrote: a `Result` or a `State`.

    A state needs its `model`, which is checked against the file, and its `sampler` if that is
    your own. A float64 result that is loaded in float32 mode keeps its digits, as NumPy arrays.
    """
    header, arrays = read_archive(path)
    if header["kind"] == "state":
        if not isinstance(model, Model):
            raise TypeError(f"{path} holds the state of a run. Pass its model: load(path, model).")
        return _load_state(path, header, arrays, model, sampler)
    leaves = {name: _on_device(array) for name, array in arrays.items()}
    leaves["samples"] = decode_tree(header["samples"], leaves.__getitem__)
    leaves["checks"] = Checks(*(leaves[f"checks.{name}"] for name in Checks._fields))
    return Result(**{field.name: leaves[field.name] for field in dataclasses.fields(Result)})
