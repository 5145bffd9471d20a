"""What dtil raises, and what it warns with. The messages are those of the command."""

import inspect
import os
import warnings
from collections.abc import Iterable, Sequence


class Error(Exception):
    """Any failure of dtil's."""


class InputError(Error, ValueError):
    """Recordings, a stored model or a setting cannot be used."""


class FileError(Error, OSError):
    """A file could not be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file is not there."""


class RunError(Error, RuntimeError):
    """An environment failed, training diverged, or a run's folder is taken."""


class DtilWarning(UserWarning):
    """Something was guessed or left out, or should not be trusted.

    `kind` says what it is about, such as `"assumption"`, `"unlike_training_data"` or `"untrustworthy"`.
    """

    kind: str = ""


def warn(found: Iterable[Sequence[str]]) -> None:
    """Issues each pair of a kind and a message, at the user's line that called into this package."""
    package, frame, level = os.path.dirname(__file__), inspect.currentframe(), 1
    while frame is not None and os.path.dirname(frame.f_code.co_filename) == package:
        frame, level = frame.f_back, level + 1
    for kind, message in found:
        warning = DtilWarning(message)
        warning.kind = kind
        warnings.warn(warning, stacklevel=level)
