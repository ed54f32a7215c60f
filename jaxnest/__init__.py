"""Nested sampling in pure-functional JAX."""

from jaxnest import priors, problems
from jaxnest.engine.loop import resume, run
from jaxnest.engine.program import finish, init, step
from jaxnest.engine.state import State
from jaxnest.engine.storage import load, save
from jaxnest.geometry.near import draw_near
from jaxnest.geometry.radius import bootstrap_radius
from jaxnest.model import Model
from jaxnest.results.result import Result
from jaxnest.results.status import RunWarning, Status
from jaxnest.samplers.auto import Auto
from jaxnest.samplers.friends import RadFriends, SupFriends
from jaxnest.samplers.friends_walk import FriendsWalk
from jaxnest.samplers.metropolis import Metropolis
from jaxnest.samplers.mlfriends import MLFriends
from jaxnest.samplers.multi_ellipsoid import MultiEllipsoid
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler
from jaxnest.samplers.rejection import Rejection
from jaxnest.samplers.slice import Slice
