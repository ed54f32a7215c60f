"""Timing and reporting for the benchmarks. Importing it switches on float64."""

import argparse
import json
import os
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxnest import problems

jax.config.update("jax_enable_x64", True)

OUTPUT = Path(__file__).parent / "output"
PROBLEMS = {
    problem.name: problem
    for problem in (
        problems.eggbox(),
        problems.loggamma(2),
        problems.correlated_gaussian(8),
        problems.loggamma(10),
        problems.gaussian_shells(10),
        problems.correlated_gaussian(30),
    )
}


def machine() -> str:
    devices = jax.devices()
    return (
        f"{len(devices)} x {devices[0].device_kind}, {os.cpu_count()} CPU cores, "
        f"JAX {jax.__version__}, {jax.numpy.result_type(float)}"
    )


def output_file(name: str) -> Path:
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name


def timed(action: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    value = jax.block_until_ready(action(*args))
    return time.perf_counter() - began, value


def race(
    actions: Sequence[Callable[[int], Any]], repeats: int, calls_per_turn: int = 1
) -> list[float]:
    """Median warm seconds of each action. They take turns, so drift in speed hits all alike."""
    seconds: list[list[float]] = [[] for _ in actions]
    for turn in range(repeats + 1):
        seeds = range(turn * calls_per_turn, (turn + 1) * calls_per_turn)
        for action, times in zip(actions, seconds):
            times += [timed(action, seed)[0] for seed in seeds]
    return [statistics.median(times[calls_per_turn:]) for times in seconds]


class Log:
    """Keeps each measurement in a file, if there is one, so that a long script can go on."""

    def __init__(self, path: Path | None) -> None:
        self._path = path

    def recall(self, name: str, measure: Callable[..., Any], *args: Any) -> Any:
        if self._path is None:
            return measure(*args)
        self._path.touch()
        known = dict(map(json.loads, self._path.read_text().splitlines()))
        if name not in known:
            known[name] = measure(*args)
            with self._path.open("a") as file:
                print(json.dumps([name, known[name]]), file=file)
        return known[name]


def print_header(*names: str) -> None:
    print()
    print_row(names)
    print("|---" * len(names) + "|")


def print_row(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_parts(parts: dict[str, Callable[[], None]], description: str | None) -> None:
    """A command line that runs the named parts, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    print(machine())
    for name in chosen:
        parts[name]()
