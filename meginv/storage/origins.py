"""What a table, page or other light result was made from, so that none of other input is replaced."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from meginv.errors import OutputError
from meginv.storage.atomic import cannot_write, write_whole
from meginv.storage.locks import working_file


def claim(path: Path, origins: Sequence[object], overwrite: bool) -> None:
    """Refuse to replace a file that has none of these origins, which are JSON values."""
    if not overwrite and path.exists() and not _recorded(path) & _digests(origins):
        cause = "was made from other input" if _recorded(path) else "does not record what it was made from"
        raise OutputError(
            f"{path} exists and {cause}. Add --overwrite to replace it, or choose another output folder."
        )


def record(path: Path, origins: Sequence[object]) -> None:
    write_whole(working_file(path, "origin"), "\n".join(sorted(_digests(origins))))


def set_aside(paths: Sequence[Path], origin: object) -> list[str]:
    """For results whose names are fixed: rename those of another origin, and say so."""
    moved = []
    if not _recorded(paths[0]) & _digests([origin]):
        for number in count(1):
            names = {
                path: path.with_stem(f"{path.stem}.earlier-{number}") for path in paths if path.is_file()
            }
            if not any(name.exists() for name in names.values()):
                break
        for path, name in names.items():
            try:
                moved.append(path.rename(name).name)
            except OSError as error:
                raise cannot_write(name, error) from error
    record(paths[0], [origin])
    return [f"The folder held the results of other input, which are kept as {', '.join(moved)}."] * bool(
        moved
    )


def _digests(origins: Sequence[object]) -> set[str]:
    return {hashlib.sha256(json.dumps(origin).encode()).hexdigest() for origin in origins}


def _recorded(path: Path) -> set[str]:
    with suppress(OSError, ValueError):
        return set(working_file(path, "origin").read_text().split())
    return set()
