"""What dtil raises, and what it warns with. The messages are those of the command."""

import warnings
from collections.abc import Iterable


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
    """Something was guessed or left out, or should not be trusted."""


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, DtilWarning, stacklevel=3)
