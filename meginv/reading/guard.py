"""Whatever goes wrong while a file is read becomes a message that names the file."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from meginv.errors import InputError

MAX_FILE_BYTES, MAX_CHANNELS = 64 * 2**30, 2000
TRUNCATED = "truncated: it ends before its header says it should. Copy or download it again."
# Readers carry on after these warnings, with part of the data.
_SIGNS_OF_TRUNCATION = (
    "Invalid tag with only",
    "does not match the file size",
    "not an even multiple of the trial size",
    "Split raw file detected but next file",
    "likely truncated",
)
# MNE's log level and Python's warnings belong to the whole process, and Dask's workers are threads.
_MNE_LOCK = threading.RLock()
_PLAIN_FORMATS = "FIF, EDF or BrainVision"
_OUR_FAULT = (
    "it opened, but meginv could not interpret what it holds ({}). The file may well be sound: please report "
    f"this as a bug, and meanwhile export the recording as {_PLAIN_FORMATS}."
)
_EITHERS_FAULT = (
    "truncated, damaged or not {} ({}). Copy or download it again. If the program that wrote it still opens "
    "it, the reader is at fault: save it in another format."
)
_NEEDS_PACKAGE = re.compile(r"(?:No module named|the module|requires?(?: the)?) ['\"`]?([A-Za-z][\w-]*)")


class FileError(InputError):
    """An InputError that already names its file."""


class ShieldedError(FileError):
    """A recording with active shielding that has not been Maxwell-filtered."""


@contextmanager
def blaming(name: object) -> Iterator[None]:
    """Put a file's name before every InputError that has none."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{name}: {error}") from error


@contextmanager
def quiet_mne(level: str = "error", action: Any = "ignore") -> Iterator[list[warnings.WarningMessage]]:
    """Guard a call of MNE that logs or takes `verbose`, which would silence a reader in another thread."""
    import mne  # a fit imports this module, and needs no MNE

    with _MNE_LOCK, mne.use_log_level(level), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        yield caught


@contextmanager
def reading(path: Path | str, what: str | None) -> Iterator[None]:
    """Guard a parser of `path`, which should hold `what`. A string names an open object.

    None is for our own work on a file that has opened, where a failure is no sign of damage.
    """
    with blaming(path), quiet_mne("warning", "always") as caught:
        try:
            if isinstance(path, Path):
                _check_file(path)
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # on damaged bytes, parsers fail in every way there is
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            blame = _EITHERS_FAULT.format(what, cause) if what else _OUR_FAULT.format(cause)
            raise InputError(_not_damage(error, cause) or blame) from error
        if any(sign in str(warning.message) for warning in caught for sign in _SIGNS_OF_TRUNCATION):
            raise InputError(TRUNCATED)


def _not_damage(error: Exception, cause: str) -> str | None:
    """Explain a failure that is no sign of a damaged file, or give None."""
    if isinstance(error, PermissionError):
        return f"no permission to read {error.filename}. Ask its owner for access."
    if isinstance(error, FileNotFoundError):
        return f"a file that belongs to it is missing ({cause}). Put that file beside it."
    is_import = isinstance(error, ImportError) or "could not be imported" in str(error)
    if is_import and (found := _NEEDS_PACKAGE.search(str(error))):
        return f"reading this format needs the package {found[1]}. Install it with `pip install {found[1]}`."
    if is_import or isinstance(error, NotImplementedError):
        return f"MNE cannot read this form of its format here ({cause}). Export it as {_PLAIN_FORMATS}."
    return None


def _check_file(path: Path) -> None:
    """Refuse a file that is missing, empty, too large or plainly not data."""
    if path.is_dir():
        return
    if path.is_symlink() and not path.exists():
        raise InputError("this is a link to a file that is not there. Fetch it, as with `datalad get`.")
    if not path.is_file():
        raise InputError("no such file. Check the path.")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(512).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if not path.stat().st_size:
        raise InputError("the file is empty. Copy or download it again.")
    if start.startswith((b"<!doctype html", b"<html", b"<head")):
        raise InputError("this is a web page, probably a login page, not data. Log in and download it again.")
    if start.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise InputError("this is a placeholder, not data. Fetch it with `git lfs pull` or `datalad get`.")


def check_size(n_bytes: int, limit: int = MAX_FILE_BYTES) -> None:
    if n_bytes > limit:
        raise InputError(
            f"it holds {n_bytes / 2**20:,.0f} MiB, and the limit for its kind is {limit / 2**20:,.0f} MiB. "
            "Check that it is the right file, or split it."
        )


def check_channel_count(n_channels: int) -> None:
    if n_channels > MAX_CHANNELS:
        raise InputError(f"it has {n_channels} channels, and the limit is {MAX_CHANNELS}. Keep fewer.")
