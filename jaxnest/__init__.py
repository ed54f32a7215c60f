"""Nested sampling in pure-functional JAX."""

from jaxnest import plot, priors, problems
from jaxnest.core.state import State
from jaxnest.diagnostics.neighbours import NeighbourResult, neighbour_test
from jaxnest.diagnostics.shrinkage import ShrinkageResult, shrinkage_test, shrinkage_test_from_runs
from jaxnest.drivers.gradient import log_evidence
from jaxnest.drivers.many import run_many
from jaxnest.drivers.runs import resume, run
from jaxnest.drivers.stepping import finish, init, step
from jaxnest.geometry.near import draw_near
from jaxnest.geometry.radius import bootstrap_radius
from jaxnest.interop.exports import to_anesthetic, to_arviz, to_getdist
from jaxnest.interop.numpyro_model import from_numpyro
from jaxnest.model import Model
from jaxnest.model.python import from_numpy
from jaxnest.results.compare import Comparison, compare
from jaxnest.results.merge import merge
from jaxnest.results.result import Result
from jaxnest.results.status import RunWarning, Status
from jaxnest.samplers.auto import Auto
from jaxnest.samplers.friends import RadFriends, SupFriends
from jaxnest.samplers.friends_walk import FriendsWalk
from jaxnest.samplers.hamiltonian import Hamiltonian
from jaxnest.samplers.metropolis import Metropolis
from jaxnest.samplers.mlfriends import MLFriends
from jaxnest.samplers.multi_ellipsoid import MultiEllipsoid
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler
from jaxnest.samplers.rejection import Rejection
from jaxnest.samplers.slice import Slice
from jaxnest.storage.files import load, save

__all__ = [
    "Auto",
    "Comparison",
    "Draws",
    "FriendsWalk",
    "Hamiltonian",
    "LivePoints",
    "MLFriends",
    "Metropolis",
    "Model",
    "MultiEllipsoid",
    "NeighbourResult",
    "Proposal",
    "RadFriends",
    "Rejection",
    "Result",
    "RunWarning",
    "Sampler",
    "ShrinkageResult",
    "Slice",
    "State",
    "Status",
    "SupFriends",
    "bootstrap_radius",
    "compare",
    "draw_near",
    "finish",
    "from_numpy",
    "from_numpyro",
    "init",
    "load",
    "log_evidence",
    "merge",
    "neighbour_test",
    "plot",
    "priors",
    "problems",
    "resume",
    "run",
    "run_many",
    "save",
    "shrinkage_test",
    "shrinkage_test_from_runs",
    "step",
    "to_anesthetic",
    "to_arviz",
    "to_getdist",
]
