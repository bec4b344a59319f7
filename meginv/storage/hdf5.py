"""What meginv's HDF5 files share: the format tag, how a record's fields are stored, and error messages."""

import io
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from meginv.errors import InputError
from meginv.storage.atomic import write_whole
from meginv.storage.checks import MAX_MATRIX_VALUES, MAX_SAMPLE_VALUES, check_datasets

_NEWEST_VERSION = {"scan": 1, "fit": 4, "prior": 2, "contribution": 1}
_MADE_BY = {"scan": "meginv preprocess", "fit": "meginv fit"}
_MADE_BY |= dict.fromkeys(("prior", "contribution"), "meginv fit --pool")


def text(value: Any) -> str:
    """Give a string, however the writing program stored it."""
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.decode() if isinstance(value, bytes) else str(value)


def number(value: Any) -> float:
    """Give a scalar, which MATLAB and others store as an array of one element."""
    return float(np.asarray(value).item())


# A field of any other name is an array, or a dictionary that is stored as a group.
_ATTRIBUTES: dict[str, Callable[[Any], object]] = {
    "subject": text,
    "scan": text,
    "sfreq": number,
    "converged": lambda value: bool(number(value)),
}
_JSON = "settings", "quality", "provenance"
_NAMES = (
    "regions",
    "channels",
    "sensor_kinds",
    "networks",
    "conditions",
    "segment_conditions",
    "blocks/conditions",
)


class WrongKind(InputError):
    """A sound HDF5 file that is not of the kind that was asked for."""


@contextmanager
def creating(path: Path, kind: str) -> Iterator[h5py.File]:
    """Yield a new file, which reaches `path` only once it is complete."""
    # Built in memory: HDF5 itself copes badly with a disk that fills up under it.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(format=f"meginv-{kind}", format_version=_NEWEST_VERSION.get(kind, 1))
        yield file
    write_whole(path, buffer.getbuffer())


@contextmanager
def opening(path: Path, kind: str) -> Iterator[h5py.File]:
    """Yield a file for reading; whatever is wrong with it becomes an InputError."""
    remedy = f"Make the {kind} file again with `{_MADE_BY[kind]}`."
    if path.is_dir() and (inside := sorted(path.glob("[!.]*.h5"))):
        raise InputError(
            f"{path}: this is a folder, where one {kind} file is needed. Give one such as {inside[0]}."
        )
    if path.is_dir():
        raise InputError(f"{path}: this folder holds no .h5 file. Give the output of `{_MADE_BY[kind]}`.")
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        with open_to_read(path) as file:
            _check_format(file, kind)
            check_datasets(
                file, lambda name: MAX_SAMPLE_VALUES if name in ("y", "activity") else MAX_MATRIX_VALUES
            )
            yield file
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it. Ask its owner for access.") from error
    except MemoryError as error:
        raise InputError(
            f"{path}: it does not fit in memory. Use a machine with more, or a shorter scan."
        ) from error
    except KeyError as error:
        raise InputError(f"{path}: a required field is missing ({error.args[0]}). {remedy}") from error
    except (AttributeError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path}: truncated, damaged or not a {kind} file ({error}). {remedy}") from error


def open_to_read(path: Path) -> h5py.File:
    """Open it without a lock, which many clusters' disks lack, unless this process has it open with one."""
    for locking in False, None, True:
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


def _check_format(file: h5py.File, kind: str) -> None:
    found = text(file.attrs.get("format", ""))
    if found != f"meginv-{kind}":
        what = f"a {found} file" if found else "an HDF5 file with no `format` attribute"
        raise WrongKind(f"this is {what}, not a {kind} file. Give a file written by `{_MADE_BY[kind]}`.")
    version = int(number(file.attrs["format_version"]))
    if not 1 <= version <= _NEWEST_VERSION[kind]:
        raise InputError(
            f"it has format version {version}, and this meginv reads up to version {_NEWEST_VERSION[kind]}. "
            "Upgrade meginv."
        )


def write_names(group: h5py.Group, key: str, names: Iterable[str]) -> None:
    group.create_dataset(key, data=[str(name) for name in names], dtype=h5py.string_dtype())


def write_fields(file: h5py.File, values: dict[str, Any]) -> None:
    """Store values by path. None, and empty dictionaries and lists of names, leave no trace."""
    for path, value in values.items():
        if path in _ATTRIBUTES:
            file.attrs[path] = _ATTRIBUTES[path](value)
        elif path in _JSON:
            file.attrs[path] = json.dumps(value, allow_nan=False, sort_keys=True)
        elif isinstance(value, dict):
            write_fields(file, {f"{path}/{name}": own for name, own in value.items()})
        elif path in _NAMES and value is not None and len(value):
            write_names(file, path, value)
        elif path not in _NAMES and value is not None:
            file[path] = value


def read_field(file: h5py.File, path: str) -> Any:
    """Give what `write_fields` stored under this path."""
    if path in _ATTRIBUTES:
        return _ATTRIBUTES[path](file.attrs[path])
    if path in _JSON:
        return dict(json.loads(text(file.attrs.get(path, "{}"))))
    if isinstance(item := file[path], h5py.Group):
        return {name: read_field(file, f"{path}/{name}") for name in item}
    return tuple(map(text, np.ravel(item[()]))) if path in _NAMES else item[()]


def read_fields(file: h5py.File, record: Any, **elsewhere: str) -> dict[str, Any]:
    """Read the fields of a dataclass, each from the path of its name unless it lies `elsewhere`."""
    return {
        one.name: read_field(file, elsewhere.get(one.name, one.name))
        for one in fields(record)
        if one.name in file or one.name in _JSON or (one.default, one.default_factory) == (MISSING, MISSING)
    }


def as_path(given: object, kind: str, class_name: str = "") -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"A {type(given).__name__} was given for a {kind}. Give a meginv.{class_name or kind.title()}, "
            "or its file's path."
        )
    return Path(given)


def find_files(inputs: Iterable[Path]) -> list[Path]:
    """Replace each folder by the .h5 files in it. A path given twice counts once."""
    found: dict[Path, Path] = {}
    for given in inputs:
        paths = sorted(given.glob("[!.]*.h5")) if given.is_dir() else [given]
        # An empty folder stays in the list, so that it is reported like any other bad input.
        for path in paths or [given]:
            found.setdefault(path.resolve(), path)
    return list(found.values())
