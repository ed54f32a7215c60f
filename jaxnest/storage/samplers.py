"""A sampler as the header of a file describes it."""

import re
from typing import Any

import numpy as np

from jaxnest.core.settings import check_sampler
from jaxnest.samplers.auto import Auto
from jaxnest.samplers.friends import RadFriends, SupFriends
from jaxnest.samplers.friends_walk import FriendsWalk
from jaxnest.samplers.hamiltonian import Hamiltonian
from jaxnest.samplers.metropolis import Metropolis
from jaxnest.samplers.mlfriends import MLFriends
from jaxnest.samplers.multi_ellipsoid import MultiEllipsoid
from jaxnest.samplers.protocol import Sampler
from jaxnest.samplers.rejection import Rejection
from jaxnest.samplers.slice import Slice
from jaxnest.storage.archive import PathLike
from jaxnest.storage.fingerprint import mismatch

_BUILT_IN = {
    cls.__name__: cls
    for cls in (
        Auto,
        FriendsWalk,
        Hamiltonian,
        Metropolis,
        MLFriends,
        MultiEllipsoid,
        RadFriends,
        Rejection,
        Slice,
        SupFriends,
    )
}


def describe_sampler(sampler: Sampler) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, bool | int | float | str | None):
            return value
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))

    name = type(sampler).__name__
    options = {key: plain(value) for key, value in getattr(sampler, "__dict__", {}).items()}
    return {"name": name, "built_in": _BUILT_IN.get(name) is type(sampler), "options": options}


def saved_sampler(path: PathLike, described: dict[str, Any], given: Any) -> Sampler:
    if given is None and not described["built_in"]:
        raise ValueError(f"{path} was run with your own {described['name']}. Pass it as sampler=.")
    if given is None:
        return _BUILT_IN[described["name"]](**described["options"])
    if describe_sampler(check_sampler(given)) != described:
        raise mismatch(path, f"its sampler is {described['name']} with {described['options']}")
    return given
