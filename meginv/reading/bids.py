"""The files of a BIDS data set: their names and places, and which sidecars describe a recording."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from meginv.errors import InputError
from meginv.reading.guard import FileError, reading
from meginv.storage.tables import read_table

_NAME = re.compile(r"sub-([^_]+)_(?:(.+)_)?(?:meg|eeg|raw|epo)(\..+)?")  # the last two are derivatives
_SIDECARS = ("channels.tsv", "events.tsv", "events.json", "electrodes.tsv", "coordsystem.json")
MARKERS = ("markers.mrk", "markers.sqd")


def entity_labels(name: str) -> tuple[str, str] | None:
    """Give the subject and scan, as ("01", "ses-a_task-rest") for sub-01_ses-a_task-rest_meg.fif."""
    found = _NAME.fullmatch(name)
    return found and (found[1], re.sub(r"_?split-\d+", "", found[2] or "") or "1")


def named_entry(path: Path) -> Path:
    """Give what bears the BIDS name: the file itself or, for 4D, its folder."""
    return path.absolute() if _NAME.fullmatch(path.name) else path.absolute().parent


def dataset_root(path: Path) -> Path | None:
    entry = named_entry(path)
    if _NAME.fullmatch(entry.name) and entry.parent.name in ("meg", "eeg"):
        return next((up for up in entry.parents[2:4] if is_root(up)), None)
    return None


def is_root(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file()


def why_not_a_run(path: Path) -> str | None:
    name = named_entry(path).name
    reasons = {
        r"^sub-emptyroom_|_task-noise_(?!(.*_)?eeg\.)": "it is an empty room",
        r"_acq-(calibration|crosstalk)_": "it is a calibration file",
        r"_split-(?!0*1_)": "it is a later part of a split file",
    }
    return next((reason for pattern, reason in reasons.items() if re.search(pattern, name)), None)


def files_named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    """List those whose whole name matches. A study's folder has thousands, so only these become paths."""
    return [folder / name for name in sorted(filter(pattern.fullmatch, os.listdir(folder)))]  # noqa: PTH208


def sidecars(path: Path) -> list[Path]:
    """List every file that may describe the recording."""
    own = sidecars_ending(path, "meg.json", "eeg.json", *_SIDECARS, *MARKERS)
    return own + [file for pair in mri_files(path) for file in pair]


def sidecars_ending(path: Path, *endings: str) -> list[Path]:
    """List the recording's sidecars with these endings, the nearest and most specific first."""
    entry, root = named_entry(path), dataset_root(path)
    if root is None:
        return []
    entities, other = (
        set(entry.name.split("_")[:-1]),
        "eeg.json" if entry.parent.name == "meg" else "meg.json",
    )
    pattern = re.compile(f"(.*_)?({'|'.join(map(re.escape, endings))})")
    return [
        file
        for folder in entry.parents[: entry.parents.index(root) + 1]
        for file in sorted(files_named(folder, pattern), key=lambda file: -file.name.count("_"))
        if entities_of(file) <= entities and not file.name.endswith(other)
    ]


def entities_of(sidecar: Path) -> set[str]:
    """Give the entities of a sidecar, which its recording must share."""
    name = sidecar.name
    if name.endswith(MARKERS):  # their `acq` says before or after, and mne-bids puts the run there too
        name = re.sub(r"_acq-run(\d+)(pre|post)?_", r"_run-\1_", re.sub("_acq-(pre|post)_", "_", name))
    return {part for part in name.split("_")[:-1] if not part.startswith("space-")}


def mri_files(path: Path) -> list[tuple[Path, Path]]:
    """List the subject's T1-weighted images, each after its sidecar. The same session's come first."""
    entry, root = named_entry(path), dataset_root(path)
    images = (root / entry.name.partition("_")[0]).glob("**/anat/*_T1w.nii*") if root else ()
    pairs = [(image.with_name(image.name.partition(".")[0] + ".json"), image) for image in images]
    present = [pair for pair in pairs if all(file.is_file() for file in pair)]
    return sorted(present, key=lambda pair: (pair[0].parents[1] != entry.parents[1], pair))


def read_json(file: Path) -> dict[str, Any]:
    with reading(file, "a JSON sidecar"):
        try:
            return dict(json.loads(file.read_text("utf-8-sig", "replace")))
        except json.JSONDecodeError as error:
            raise InputError(f"it is not valid JSON ({error}). Correct that place.") from error


def read_description(path: Path, *endings: str) -> dict[str, Any]:
    """Merge the JSON sidecars with these endings. Nearer ones override those that they inherit from."""
    files = reversed(sidecars_ending(path, *endings))
    return {key: value for file in files for key, value in read_json(file).items()}


def read_records(path: Path, ending: str, column: str, warnings: list[str]) -> list[dict[str, str]]:
    """Read the nearest table with this ending, whose header has `column`. Cells of n/a are left out."""
    file = next(iter(sidecars_ending(path, ending)), None)
    if file is None or (file.is_file() and not file.read_bytes().strip()):
        return []
    table = read_table(file, lambda row: column in map(str.lower, row), f"Head a column `{column}`.")
    warnings += table.warnings
    keys = [heading.lower().replace(" ", "_") for heading in table.header]
    return [
        {k: cell for k, cell in zip(keys, row, strict=True) if cell.lower() != "n/a"} for row in table.rows
    ]


def empty_rooms(path: Path) -> list[Path]:
    """List the empty rooms that the sidecar names, or else the one nearest in date. They may be missing."""
    named = read_description(path, "meg.json").get("AssociatedEmptyRoom") or []
    names = [str(name) for name in (named if isinstance(named, list) else [named]) if name != "n/a"]
    rooms = [_resolved(name, dataset_root(path) or Path()) for name in names] or _room_nearest_in_date(path)
    # For 4D, the BIDS name is that of the folder.
    return [
        next(one.with_suffix("").glob("c,rf*"), one) if one.suffix in ("", ".pdf") else one for one in rooms
    ]


def _room_nearest_in_date(path: Path) -> list[Path]:
    import mne_bids

    if (entry := named_entry(path)).parent.name == "meg":
        # It may have no date, or a name that mne-bids lacks. Any damage shows when it is read.
        with suppress(FileError), reading(path, "a BIDS recording"):
            found = mne_bids.get_bids_path_from_fname(entry, check=False).update(root=dataset_root(path))
            room = (found if entry.suffix else found.update(extension=".pdf")).find_empty_room()
            return [room.fpath] if room else []
    return []


def _resolved(uri: str, root: Path) -> Path:
    """Follow bids:NAME:PATH into the data set that `DatasetLinks` calls NAME. A remote one leads nowhere."""
    dataset, within = found.groups() if (found := re.fullmatch(r"bids:([^:]*):/?(.*)", uri)) else ("", uri)
    if not dataset:
        return root / within
    links = read_json(root / "dataset_description.json").get("DatasetLinks")
    link = str(links.get(dataset, "") if isinstance(links, dict) else "") or f"bids:{dataset}"
    return root / (url2pathname(urlparse(link).path) if link.startswith("file:") else link) / within
