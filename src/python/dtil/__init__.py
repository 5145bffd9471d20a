"""Learn how a team works from recordings of it.

>>> demos = dtil.load(frame, step="frame", agent="player", movement=["x", "y"])
>>> team = dtil.train(demos, subtasks=4)
>>> team.decode(demos)
"""

from ._native import VERSION as __version__
from .demos import Demonstrations, load, record
from .errors import DtilWarning, Error, FileError, InputError, MissingFileError, RunError
from .live import Actor, Filter
from .pages import LabellingPage, Report
from .team import Team
from .training import train

__all__ = [
    "Actor",
    "Demonstrations",
    "DtilWarning",
    "Error",
    "FileError",
    "Filter",
    "InputError",
    "LabellingPage",
    "MissingFileError",
    "Report",
    "RunError",
    "Team",
    "__version__",
    "load",
    "record",
    "train",
]
