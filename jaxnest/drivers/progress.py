"""The progress bar, for a terminal or a notebook."""

import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from jaxnest.core.state import Phase, State, phase
from jaxnest.numerics.validation import import_extra

_WITHOUT_AN_END = "{n_fmt}{unit} [{elapsed}, {rate_fmt}{postfix}]"


def reject_when_traced(**options: Any) -> None:
    """Options that need Python between the rounds cannot work inside a trace."""
    for name, value in options.items():
        if value:
            raise TypeError(
                f"{name} needs a call outside jit, vmap and grad. Leave it out, or move the call."
            )


def progress_bar(enabled: bool, **options: Any) -> AbstractContextManager[Any]:
    """A tqdm bar, or None."""
    if not enabled:
        return nullcontext()
    with warnings.catch_warnings(action="ignore"):  # without ipywidgets, the text bar serves well
        tqdm = import_extra("tqdm.auto", "progress").tqdm
    if type(sys.stdout).__module__.startswith("ipykernel"):  # which paints the error stream red
        options["file"] = sys.stdout
    if "total" not in options:
        options |= {"unit_scale": True, "bar_format": _WITHOUT_AN_END}
    return tqdm(**options)


def show_state(bar: Any, state: State) -> None:
    front, num_evals = state.front, int(state.num_evals)
    draws = 0 if state.refinement is None else int(state.refinement.num_draws)
    efficiency = (int(front.num_dead) + state.settings.num_live) / int(
        front.explored_at - front.begun_at
    )
    log_z = np.logaddexp(float(front.log_z_dead), float(front.log_z_live))
    live_share = np.exp(float(front.log_z_live) - log_z)
    doing = {
        Phase.ROUNDS: f"{live_share:.0%} of Z live",
        Phase.SOUNDING: "looking for a spike",
        Phase.SCOUTS: "scouting for modes",
        Phase.GAUGING: "scouting for modes",
        Phase.PATH_STARTS: "annealing",
        Phase.PATHS: "annealing",
    }.get(Phase(int(phase(state))), f"{draws:,} final draws" if draws else "done")
    bar.set_postfix_str(
        f"ln Z ≈ {log_z + float(front.best):.2f}, efficiency {100 * efficiency:.3g}%, {doing}, "
        f"{state.settings.num_live:,} live points",
        refresh=False,
    )
    bar.update(num_evals - bar.n)
