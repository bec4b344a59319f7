"""Files that are only a part of a recording, as a shell's `*` gives them."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import mne

from meginv.reading.guard import FileError, reading

_HEADERS = {
    **dict.fromkeys((".eeg", ".dat", ".vmrk", ".amrk", ".seg"), (".vhdr", ".ahdr", ".lay", ".dap")),
    **dict.fromkeys((".rs3", ".cef"), (".dap",)),
    **dict.fromkeys((".21e", ".pnt", ".log"), (".eeg", ".EEG")),
    ".fdt": (".set",),
    ".head": (".data",),
}


def main_file(path: Path, given: Collection[Path]) -> Path:
    """What stands for the recording that `path` belongs to. `given` are all the inputs, as absolute paths."""
    if path.parent.suffix.lower() in (".ds", ".mff"):
        return path.parent
    headers = [path.with_suffix(suffix) for suffix in _HEADERS.get(path.suffix.lower(), ())]
    headers += [path.with_suffix("")] * (Path(path.stem).suffix.lower() == ".cdt")
    if path.name in ("config", "hs_file"):
        headers = [run for run in sorted(path.parent.glob("c,rf*")) if run.absolute() in given]
    if (first := first_part(path)) and first.absolute() in given:
        return first
    return next((header for header in headers if header.is_file()), path)


def first_part(path: Path) -> Path | None:
    """Of a split FIF file, if `path` is a later one."""
    name = re.sub(r"(?<=_split-)\d+", lambda found: "1".zfill(len(found[0])), path.name)
    first = path.with_name(name if "_split-" in name else re.sub(r"-\d+(?=\.fif$)", "", name))
    if first == path or not first.is_file():
        return None
    with suppress(FileError), reading(first, "raw data"):  # if it cannot be read, go by the name
        if not any(map(path.samefile, mne.io.read_raw_fif(first, allow_maxshield="yes").filenames)):
            return None
    return first
