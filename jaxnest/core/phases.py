"""The task of each phase of a run."""

from jaxnest.core.annealing import PathBatch
from jaxnest.core.gauging import Gauging
from jaxnest.core.path_starts import PathStart
from jaxnest.core.rehearsal import Rehearsal
from jaxnest.core.rounds import Round
from jaxnest.core.scouts import Wave
from jaxnest.core.sounding import Sounding
from jaxnest.core.stages import Stage
from jaxnest.core.state import Phase
from jaxnest.core.task import Task

TASKS: dict[Phase, type[Task]] = {
    Phase.ROUNDS: Round,
    Phase.SOUNDING: Sounding,
    Phase.SCOUTS: Wave,
    Phase.GAUGING: Gauging,
    Phase.STAGES: Stage,
    Phase.PATH_STARTS: PathStart,
    Phase.PATHS: PathBatch,
    Phase.REHEARSALS: Rehearsal,
}
