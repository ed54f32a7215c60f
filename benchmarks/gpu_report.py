"""For a machine with a GPU: the tests that matter there and the quick benchmark, in one report."""

import argparse
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Several programs share the device, and JAX would let the first take most of its memory.
ENVIRONMENT = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
DESCRIBE = """
import jax, jaxlib
print("JAX", jax.__version__, "and jaxlib", jaxlib.__version__, "on", jax.default_backend())
for device in jax.devices():
    print(device.device_kind, (device.memory_stats() or {}).get("bytes_limit", ""))
"""
# These start processes that are made to see CPUs as their devices.
CPU_ONLY = "several_devices or two_processes"
TESTS = {
    "One key gives one result, in both drivers and under jit, vmap and grad": [
        "tests/test_runs.py",
        "tests/test_drivers.py",
        "tests/test_gradients.py",
    ],
    "Runs in lockstep, and their memory": ["tests/test_batches.py", "-m", "not examples"],
    "Accuracy, also in float32": ["tests/test_accuracy.py", "tests/test_hamiltonian.py"],
}


def output_of(arguments: list[str], minutes: float) -> tuple[bool, str]:
    """Whether Python succeeded with these arguments, and what it printed."""
    try:
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=ROOT,
            env=ENVIRONMENT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=60 * minutes,
            check=False,
        )
    except subprocess.TimeoutExpired as late:
        printed = (late.stdout or b"").decode(errors="replace")
        return False, f"{printed}\nStopped after {minutes:g} minutes."
    return done.returncode == 0, done.stdout.decode(errors="replace")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gpu_report.md"))
    parser.add_argument("--minutes", type=float, default=60, help="the most for each part")
    parser.add_argument("--on-cpu", action="store_true", help="go on without a GPU")
    options = parser.parse_args()
    has_jax, machine = output_of(["-c", DESCRIBE], options.minutes)
    if not has_jax or (" on cpu" in machine and not options.on_cpu):
        sys.exit(f"{machine}JAX found no GPU. Install its CUDA build, or pass --on-cpu.")
    pytest = ["-m", "pytest", "-q", "--tb=short", "--durations=5", "-k", f"not ({CPU_ONLY})"]
    pytest += ["-m", "not slow"]  # a part's own -m comes later, and so counts
    parts = {title: [*pytest, *arguments] for title, arguments in TESTS.items()}
    parts["The quick benchmark"] = ["benchmarks/compare.py", "--quick"]
    report = f"# jaxnest on this machine\n\nPython {platform.python_version()}, {machine}"
    all_passed = True
    for title, arguments in parts.items():
        began = time.monotonic()
        passed, printed = output_of(arguments, options.minutes)
        verdict = f"{title}: {'passed' if passed else 'FAILED'} in {time.monotonic() - began:.0f} s"
        print(verdict, flush=True)
        report += f"\n## {verdict}\n\n````\n{printed.strip()}\n````\n"
        options.output.write_text(report, encoding="utf-8")
        all_passed &= passed
    print(f"The report is {options.output}.")
    sys.exit(not all_passed)


if __name__ == "__main__":
    main()
