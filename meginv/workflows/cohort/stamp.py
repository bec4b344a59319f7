"""What a result was made from. It is stored in the result, and says whether its task may be skipped."""

import hashlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypedDict

import meginv
from meginv.errors import InputError, OutputError
from meginv.storage.fit import FitRecord, read_record, write_fit
from meginv.storage.hdf5 import WrongKind
from meginv.storage.origins import file_digest
from meginv.storage.prior import Contribution, read_contribution, write_contribution
from meginv.storage.scan import Scan, read_scan, write_scan
from meginv.workflows.cohort.task import Task

STAMP_KEY = "made_from"  # in a result's provenance

Result = Scan | FitRecord | Contribution
_READERS: dict[str, Callable] = {"scan": read_scan, "fit": read_record, "contribution": read_contribution}
_WRITERS: dict[str, Callable] = {"scan": write_scan, "fit": write_fit, "contribution": write_contribution}


class Stamp(TypedDict):
    inputs: list[str]  # the sorted hashes of their content
    settings: dict[str, Any]
    version: str


def make_stamp(task: Task) -> Stamp:
    return Stamp(
        inputs=sorted(map(_content_hash, task.inputs)),
        settings=json.loads(json.dumps(task.record)),
        version=meginv.__version__,
    )


def input_state(task: Task) -> list[tuple[Path, int, int]]:
    """Give a value that is cheap to take, and differs once an input has been written to."""
    files = [file for path in task.inputs for file in _files(path)]
    return [(file, file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def write_stamped(result: Result, task: Task, stamp: Stamp) -> None:
    result.provenance = result.provenance | {STAMP_KEY: stamp}
    _WRITERS[task.kind](result, task.path)


def finished_result(task: Task, stamp: Stamp, overwrite: bool) -> Result | None:
    """Give the result if it is up to date, and None if it is to be made. Raise if a file is in the way."""
    path, kind = task.path, task.kind
    if not path.exists():
        return None
    if any(given.exists() and path.samefile(given) for given in task.inputs):
        raise OutputError(f"The result would replace its own input, {path}. Choose another output folder.")
    try:
        result = _READERS[kind](path)
    except InputError as error:
        if path.is_dir() or isinstance(error, WrongKind):
            raise OutputError(
                f"{path} is in the way and is not a {kind} file. Move it, or choose another output folder."
            ) from error
        difference = f"is damaged or is not a {kind} file"
    else:
        earlier = result.provenance.get(STAMP_KEY)
        if earlier == stamp:
            return result if all(companion.exists() for companion in task.companions) else None
        difference = _difference(earlier, stamp)
    if overwrite:
        return None
    raise OutputError(
        f"{path} exists and {difference}. Add --overwrite to replace it, or choose another output folder."
    )


def _difference(earlier: Any, stamp: Stamp) -> str:
    if not isinstance(earlier, dict):
        return "does not record what it was made from"
    causes = []
    if earlier.get("inputs") != stamp["inputs"]:
        causes.append("from other input")
    old, new = earlier.get("settings", {}), stamp["settings"]
    changes = [_change(k, old.get(k), new.get(k)) for k in sorted(old | new) if old.get(k) != new.get(k)]
    if changes:
        causes.append(f"with other settings ({'; '.join(changes)})")
    if earlier.get("version") != stamp["version"]:
        causes.append(f"by meginv {earlier.get('version')}, not {stamp['version']}")
    return f"was made {' and '.join(causes) or 'in another way'}"


def _change(key: str, old: Any, new: Any) -> str:
    was, now = ("not given" if value in (None, []) else str(value) for value in (old, new))
    return f"{key} differs" if len(was + now) > 50 else f"{key} was {was}, is now {now}"


def _content_hash(path: Path) -> str:
    digest = hashlib.sha256()
    for file in _files(path):
        try:
            content = bytes.fromhex(file_digest(file))
        except OSError as error:
            raise InputError(f"{file}: cannot be read ({error.strerror}). Check its permissions.") from error
        digest.update(file.relative_to(path).as_posix().encode(errors="replace") + content)
    return digest.hexdigest()


def _files(path: Path) -> Iterator[Path]:
    if path.is_dir():
        for child in sorted(path.glob("[!.]*")):
            yield from _files(child)
    elif path.is_file():
        yield path
