"""From the paths that a user gives to the runs in them, and why the other files are passed over."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne

from meginv.errors import InputError
from meginv.reading import bids, hcp_release
from meginv.reading.formats import FOLDER_SUFFIXES, NAME_OF_4D, SUFFIXES, ending, file_behind
from meginv.reading.guard import FileError, blaming, quiet_mne, reading
from meginv.reading.hcp_release import ReleasedFile
from meginv.reading.plain_names import plain_labels
from meginv.reading.recording import listing
from meginv.reading.run import MAX_ENTRIES, Run, StoredFile, archive_members, is_named

_HEADERS_OF_A_PART = {
    **dict.fromkeys((".eeg", ".dat", ".vmrk", ".amrk", ".seg"), (".vhdr", ".ahdr", ".lay", ".dap")),
    **dict.fromkeys((".rs3", ".cef"), (".dap",)),
    **dict.fromkeys((".21e", ".pnt", ".log"), (".eeg", ".EEG")),
    ".fdt": (".set",),
    ".head": (".data",),
}

_NO_FORMAT = "no recording format has this ending"
_OTHER_FIF = re.compile(r"[-_](trans|fwd|cov|inv|src|bem|sol|ave|eve|proj|ica|head|fiducials)\.fif")
_AMBIGUOUS = (".eeg", ".dat", ".bin", ".data", ".dap", ".ns3")

_NOT_SEARCHED = {"__MACOSX", "T1w", "MNINonLinear", "provenance", "figures", "derivatives", "sourcedata"}


@dataclass
class Found:
    """The runs in a user's inputs, and what was not used."""

    runs: list[Run] = field(default_factory=list)
    failures: list[tuple[str, str]] = field(default_factory=list)  # inputs that were not searched, and why
    passed_over: list[tuple[Path, str]] = field(default_factory=list)  # entries of folders, and why
    other_tasks: list[str] = field(default_factory=list)  # of HCP, that are there and were not chosen


def find_runs(
    inputs: Iterable[Path],
    *,
    source: str = "rmegpreproc",
    hcp_anatomy: bool = True,
    subjects: Sequence[str] = (),
    scans: Sequence[str] = (),
    tasks: Sequence[str] = (),
    subject_from: str | None = None,
) -> Found:
    """Find the runs. `subjects` and `scans` choose among those of HCP and BIDS, and label any others."""
    tasks = hcp_release.tasks_named(tasks)
    found, hcp_files = Found(), []
    recordings: dict[str, Path] = {}
    inputs = [Path(os.path.normpath(given)) for given in inputs]
    absolute = {given.absolute() for given in inputs}
    for given in inputs:
        if given.is_file() and (whole := _main_file(given, absolute)) != given:
            found.passed_over.append((given, "it is read as a part of its recording"))
            given = whole
        try:
            with blaming(given):
                released, others = _search(given, found, tasks)
        except FileError as error:
            found.failures.append((str(given), str(error)))
            continue
        hcp_files += released
        recordings |= {os.path.abspath(path): path for path in others}  # noqa: PTH100 (links are not followed)
    labelled = hcp_release.hcp_runs(hcp_files, source, hcp_anatomy, tasks)
    found.other_tasks = sorted({one.task for one in hcp_files if one.task} - {*tasks, hcp_release.REST})
    if tasks != [hcp_release.REST] and recordings:
        raise InputError(
            "--task chooses among HCP's runs, and this input holds others. For BIDS use --scan task-NAME, "
            "and to label a recording's marks use --condition."
        )
    plain = []
    for path in recordings.values():
        if bids.dataset_root(path) and (labels := bids.entity_labels(bids.named_entry(path).name)):
            labelled.append(Run("bids", *labels, {"data": StoredFile(path)}))
        else:
            plain.append(path)
    for kind, wanted in ("subject", subjects), ("scan", scans):
        for name in wanted if labelled and not plain else ():
            if not any(_matches(run, kind, name) for run in labelled):
                names = listing(sorted({getattr(run, kind) for run in labelled}))
                failure = f"--{kind} {name}", f"There is no {kind} {name}. Choose from: {names}."
                found.failures.append(failure)
        if wanted:
            labelled = [run for run in labelled if any(_matches(run, kind, name) for name in wanted)]
    found.runs = labelled + [
        Run("file", *labels, {"data": StoredFile(path)})
        for path, labels in zip(plain, plain_labels(plain, subjects, scans, subject_from), strict=True)
    ]
    _require_one_stage(found.runs)
    return found


def opened_run(source: Any, subject: str | None, scan: str | None) -> Run:
    """Label MNE's Raw or Epochs as its file would be. With no file and no `subject`, that is empty."""
    labels = subject or "", scan or "1"
    if path := file_behind(source):
        (labels,) = plain_labels([path], [subject] if subject else [], [scan] if scan else [])
    return Run("file", *labels, files={}, opened=source)


def _matches(run: Run, kind: str, wanted: str) -> bool:
    return is_named(run.scan, wanted) if kind == "scan" else run.subject == wanted.removeprefix("sub-")


def _require_one_stage(runs: list[Run]) -> None:
    """Refuse BIDS derivatives that hold a recording once for each step of its cleaning."""
    stages: dict[tuple[str, str], Run] = {}
    for run in runs:
        first = stages.setdefault((run.subject, re.sub(r"_?(proc|desc)-[^_]+", "", run.scan) or "1"), run)
        if first.scan != run.scan:
            raise InputError(
                f"{first.label} and {run.label} are stages of one recording, and would count as a retest. "
                "Give the files of one stage, or in a BIDS data set choose it, as in --scan proc-clean."
            )


def _search(given: Path, found: Found, tasks: Sequence[str]) -> tuple[list[ReleasedFile], list[Path]]:
    """List the files of the HCP release in `given` or, if it has none, the recordings."""
    if not given.exists():
        raise InputError("no such file or folder. Check the path.")
    if given.suffix.lower() == ".zip" and given.is_file():
        if members := hcp_release.recognise(archive_members(given)):
            return members, []
        raise InputError("it holds no MEG or anatomy of the HCP release. Unpack any other archive first.")
    if given.is_file() or given.suffix.lower() in FOLDER_SUFFIXES:
        for known in hcp_release.recognise([StoredFile(given)]):
            if known.task in tasks and known.role == hcp_release.CLEANED[str(known.task)]:
                return [known, *_subject_files(known)], []
        return [], [given]

    unsearched: dict[Path, str] = {}
    paths, n_failures = list(_walk(given, unsearched)), len(found.failures)
    files = [StoredFile(path) for path in paths]
    for archive in (path for path in paths if path.suffix.lower() == ".zip" and "MEG" in path.name):
        try:
            files += archive_members(archive)
        except FileError as error:
            found.failures.append((str(archive), str(error)))
    if (released := hcp_release.recognise(files)) or len(found.failures) > n_failures:
        used = {one.file.path for one in released}
        found.passed_over += [
            (path, "meginv does not use this file of the HCP release")
            for path in paths
            if path not in used and not re.search("|".join(hcp_release.TASKS), str(path.relative_to(given)))
        ]
        return released, []
    is_dataset = any(map(bids.is_root, (given, *given.absolute().parents[:3])))
    reasons = {path: _why_passed_over(path, is_dataset) for path in paths} | unsearched
    found.passed_over += [(path, reason) for path, reason in reasons.items() if reason]
    if all(reasons.values()):
        raise InputError(
            "this folder holds no HCP subject and no recording in a known format. "
            "Check the path, or give the recording's own file."
        )
    return [], [path for path, reason in reasons.items() if not reason]


def _walk(top: Path, unsearched: dict[Path, str]) -> Iterator[Path]:
    """Yield files, and folders that are recordings, in order. Links are followed, each folder once."""

    def refuse(error: OSError) -> None:
        if error.filename == str(top):
            raise InputError(f"it cannot be listed ({error.strerror}). Ask its owner for access.")
        unsearched[Path(error.filename)] = "it cannot be listed"

    visited, n_entries = {top.resolve()}, 0
    for parent, folders, names in os.walk(top, onerror=refuse, followlinks=True):
        n_entries += len(folders) + len(names)
        if n_entries > MAX_ENTRIES:
            raise InputError(f"it holds over {MAX_ENTRIES:,} files. Give the folders with the recordings.")
        datasets = [name for name in folders if name.lower().endswith(FOLDER_SUFFIXES)]
        yield from (Path(parent, name) for name in sorted(names + datasets))
        wanted = sorted(name for name in set(folders) - set(datasets) - _NOT_SEARCHED if name[0] != ".")
        for name in sorted(_NOT_SEARCHED.intersection(folders)):
            unsearched[Path(parent, name)] = "such a folder is searched only if it is given itself"
        folders.clear()
        for name in wanted:
            if (real := Path(parent, name).resolve()) not in visited:
                visited.add(real)
                folders.append(name)


def _subject_files(run: ReleasedFile) -> list[ReleasedFile]:
    """List the anatomy, the empty room and the other files of a run that lies in its subject's folder."""
    home = next((up for up in run.file.path.absolute().parents if up.name == run.subject), None)
    paths = _walk(home, {}) if home else sorted(run.file.path.parent.iterdir())
    known = hcp_release.recognise(map(StoredFile, paths))
    return [one for one in known if one.subject == run.subject and (not one.task or one.number == run.number)]


def _why_passed_over(path: Path, is_dataset: bool) -> str | None:
    reason, root = _why_not_a_recording(path), bids.dataset_root(path)
    if not is_dataset and not root:
        return reason
    if reason == _NO_FORMAT and path.suffix in (".json", ".tsv"):
        return "it describes the data set or a recording"
    if not reason and not root:
        return "its name or place is not that of a BIDS recording; to use it, give it by name"
    return reason or bids.why_not_a_run(path)


def _why_not_a_recording(path: Path) -> str | None:
    """Judge by its name, unless that of a FIF file raises a doubt that its content can settle."""
    name, kind = path.name.lower(), ending(path)
    if name.startswith("."):
        return "it is hidden"
    if kind in (".fif", ".fif.gz"):
        if _first_part(path):
            return "it is a later part of a split file"
        if _OTHER_FIF.search(name) and path.is_file():
            with quiet_mne():
                return None if mne.what(path) in ("raw", "epochs") else "it holds neither raw data nor epochs"
    if re.search(r"(markers?|mrk)\.sqd$|^hz\d*\.ds$", name):
        return "it measures the head's position"
    if kind in SUFFIXES or (name[0] == "c" and NAME_OF_4D.fullmatch(name)) or name.endswith("_meg.bin"):
        return None
    if name in ("config", "hs_file") or kind in (".vmrk", ".amrk", ".fdt") or _main_file(path, ()) != path:
        return "it goes with a recording"
    if kind in _AMBIGUOUS:
        return "many kinds of file have this ending; if it is a recording, give it by name"
    return _NO_FORMAT


def _main_file(path: Path, given: Collection[Path]) -> Path:
    """Give the file that stands for the recording that `path` is of. `given` are all inputs, absolute."""
    if path.parent.suffix.lower() in (".ds", ".mff"):
        return path.parent
    headers = [path.with_suffix(suffix) for suffix in _HEADERS_OF_A_PART.get(path.suffix.lower(), ())]
    headers += [path.with_suffix("")] * (Path(path.stem).suffix.lower() == ".cdt")
    if path.name in ("config", "hs_file"):
        headers = [run for run in sorted(path.parent.glob("c,rf*")) if run.absolute() in given]
    if (first := _first_part(path)) and first.absolute() in given:
        return first
    return next((header for header in headers if header.is_file()), path)


def _first_part(path: Path) -> Path | None:
    """Give the first part of a split FIF file, if `path` is a later one."""
    name = re.sub(r"(?<=_split-)\d+", lambda found: "1".zfill(len(found[0])), path.name)
    first = path.with_name(name if "_split-" in name else re.sub(r"-\d+(?=\.fif$)", "", name))
    if first == path or not first.is_file():
        return None
    with suppress(FileError), reading(first, "raw data"):  # if it cannot be read, go by the name
        if not any(map(path.samefile, mne.io.read_raw_fif(first, allow_maxshield="yes").filenames)):
            return None
    return first
