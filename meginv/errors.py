"""Failures that are reported to the user as a message, without a traceback."""

import logging
import warnings
from collections.abc import Iterable

logger = logging.getLogger("meginv")


class MeginvError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(MeginvError):
    """A file, array or option cannot be used."""


class OutputError(MeginvError):
    """A result cannot be written."""


class FitError(MeginvError):
    """The estimation failed on input that looked valid."""


class MeginvWarning(UserWarning):
    """A reason to doubt a result. The commands print these in their own way."""


def warn_of(messages: Iterable[str]) -> None:
    """For a public function: each points at the line that called it."""
    for message in messages:
        warnings.warn(message, MeginvWarning, stacklevel=3)
