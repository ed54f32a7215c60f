"""The file format: a NumPy .npz archive with a JSON header, written atomically, with no pickle."""

import itertools
import json
import os
import zipfile
import zlib
from collections import namedtuple
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT_VERSION = 2
PathLike = str | os.PathLike[str]


def _remove_abandoned_parts(path: Path) -> None:
    """A process that was killed during a save leaves its part file behind."""
    for part in path.parent.iterdir():
        pid = part.name.removeprefix(f".{path.name}.").removesuffix(".part")
        if os.name == "posix" and part.name == f".{path.name}.{pid}.part" and pid.isdigit():
            try:
                os.kill(int(pid), 0)
            except ProcessLookupError:
                part.unlink(missing_ok=True)
            except (PermissionError, OverflowError):
                pass


def write_archive(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist. Create it first.")
    header = {"format": "jaxnest", "version": FORMAT_VERSION, **header}
    contents: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    contents["header"] = np.array(json.dumps({**header, "arrays": list(arrays)}))
    _remove_abandoned_parts(path)
    part = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with part.open("wb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if archive.zip and archive.zip.testzip():
                    raise ValueError("a checksum is wrong")
                header = json.loads(archive["header"].item())
                if header["format"] != "jaxnest":
                    raise ValueError("it has another format")
                if header["version"] <= FORMAT_VERSION:
                    return header, {name: archive[name] for name in header["arrays"]}
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"{path} is damaged or is not a jaxnest file ({error}). It was left untouched. "
                "Restore it from a copy, or use another path."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {FORMAT_VERSION} that "
        "this jaxnest reads. It was left untouched. Upgrade jaxnest."
    )


def named_fields(names: dict[str, str], value: Any) -> dict[str, Any]:
    return {name: getattr(value, field) for name, field in names.items()}


def fields_by_name(names: dict[str, str], members: dict[str, Any]) -> dict[str, Any]:
    return {field: members[name] for name, field in names.items()}


def store_tree(tree: Any, prefix: str, arrays: dict[str, Any]) -> Any:
    """Add its leaves to `arrays`, and return its structure for `decode_tree`."""
    numbers = itertools.count()

    def store(leaf: Any) -> str:
        arrays[name := f"{prefix}{next(numbers)}"] = leaf
        return name

    return _encode_tree(tree, store)


def _encode_tree(tree: Any, store: Callable[[Any], str]) -> Any:
    """A pytree's structure as JSON, with each leaf replaced by the name that `store` gives it."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return store(tree)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_encode_tree(child, store) for child in tree]}
    if isinstance(tree, dict) and all(isinstance(key, str | int) for key in tree):
        return {"dict": [[key, _encode_tree(child, store)] for key, child in tree.items()]}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    fields = [
        [jax.tree_util.keystr(path, simple=True), _encode_tree(child, store)]
        for path, child in children
    ]
    return {"namedtuple" if hasattr(tree, "_fields") else "dict": fields}


def decode_tree(structure: Any, fetch: Callable[[str], Any]) -> Any:
    """No class is imported: a named tuple is made anew, and other classes become dicts."""
    if structure is None:
        return None
    if isinstance(structure, str):
        return fetch(structure)
    ((kind, children),) = structure.items()
    if kind in ("list", "tuple"):
        items = [decode_tree(child, fetch) for child in children]
        return items if kind == "list" else tuple(items)
    fields = {key: decode_tree(child, fetch) for key, child in children}
    return fields if kind == "dict" else _named_tuple(tuple(fields))(**fields)


@cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    return namedtuple("Samples", fields)
