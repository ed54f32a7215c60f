"""A result as members of a file."""

from typing import Any

from jaxnest.numerics.staging import to_device
from jaxnest.results.checks import Checks
from jaxnest.results.result import Result, Trail
from jaxnest.storage import members
from jaxnest.storage.archive import decode_tree, fields_by_name, named_fields, store_tree
from jaxnest.storage.migrations import Contents, migrated


def result_contents(result: Result) -> Contents:
    arrays = named_fields(members.RESULT, result) | named_fields(members.CHECKS, result.checks)
    optional = named_fields(members.OPTIONAL_IN_RESULT, result)
    arrays |= {name: array for name, array in optional.items() if array is not None}
    if result._trail is not None:
        arrays |= named_fields(members.TRAIL, result._trail)
    samples = store_tree(result.samples, "samples.", arrays)
    aux = store_tree(result.aux, "aux.", arrays)
    return {"kind": "result", "samples": samples, "aux": aux}, arrays


def read_result(header: dict[str, Any], arrays: dict[str, Any]) -> Result:
    arrays = to_device(migrated(header, arrays)[1])
    optional: Any = {field: arrays.get(name) for name, field in members.OPTIONAL_IN_RESULT.items()}
    has_trail = members.TRAIL.keys() <= arrays.keys()
    return Result(
        **fields_by_name(members.RESULT, arrays),
        **optional,
        checks=Checks(**fields_by_name(members.CHECKS, arrays)),
        samples=decode_tree(header["samples"], arrays.__getitem__),
        aux=decode_tree(header.get("aux"), arrays.__getitem__),
        _trail=Trail(**fields_by_name(members.TRAIL, arrays)) if has_trail else None,
    )
