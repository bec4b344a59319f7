"""Which reader a file needs."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meginv.errors import InputError
from meginv.reading.fieldtrip import read_fieldtrip
from meginv.reading.from_mne import from_mne
from meginv.reading.guard import reading
from meginv.reading.magnes import read_4d
from meginv.reading.recording import Notes, Recording, back_to_back

SUFFIXES = (".fif", ".fif.gz", ".ds", ".con", ".sqd", ".mat", ".edf", ".bdf", ".vhdr", ".set")
_4D_NAME = re.compile(r"[ce],rf.*")
_CTF_SAMPLES_PER_TRIAL, _CTF_N_TRIALS = 1288, 1312  # byte offsets in the .res4 header
_EDF_NOTCH = re.compile(rb"(?i)\b(?:N|NOTCH|RF): *(\d+\.?\d*)")
_NOTCH_REACH = 3.0  # Hz to each side; EDF headers do not state it


def is_recording(path: Path) -> bool:
    """Whether a folder's entry looks like a recording, rather than something that goes with one."""
    name = path.name.lower()
    companion = re.search(r"[-_](trans|fwd|cov|inv|src|bem|sol|ave|eve|proj|ica|head|fiducials)\.fif", name)
    companion = companion or re.search(r"(markers?|mrk)\.sqd$|^hz\d*\.ds$", name)
    continuation = re.search(r"(.*)-\d+\.fif$", path.name)
    if (
        companion
        or name.startswith(".")
        or (continuation and path.with_name(f"{continuation[1]}.fif").exists())
    ):
        return False
    return name.endswith(SUFFIXES) or name.startswith("c,rf")


def is_4d(path: Path, config: Path | None) -> bool:
    if _4D_NAME.fullmatch(path.name):
        return True
    return not path.name.lower().endswith(SUFFIXES) and bool(config or path.with_name("config").is_file())


def companions(path: Path, config: Path | None) -> list[Path]:
    """The files whose content decides what reading `path` gives."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file())
    if is_4d(path, config):
        others = [path.with_name("config"), path.with_name("hs_file")]
    elif path.suffix.lower() == ".vhdr":
        named = re.findall(rb"(?m)^(?:Data|Marker)File=(.*?)\s*$", path.read_bytes()[:10_000])
        others = [path.parent / name.decode(errors="replace") for name in named]
    else:
        stem = re.sub(r"split\\-\d+", r"split-\\d+", re.escape(path.stem))
        parts = re.compile(stem + r"((-\d+)?\.fif|\.fdt)")
        others = sorted(file for file in path.parent.iterdir() if parts.fullmatch(file.name) and file != path)
    return [path, *(file for file in others if file.is_file())]


def read_recording(
    path: Path,
    config: Path | None = None,
    head_shape: Path | None = None,
    modality: str | None = None,
    prefer_digitised: bool = False,
    grade: int | None = None,
) -> Recording:
    """Open a recording in any supported format. Samples are read later, on demand, where possible."""
    if path.suffix.lower() == ".mat":
        return read_fieldtrip(path, modality)
    if not is_4d(path, config):
        return describe(_open_with_mne(path), path, modality, prefer_digitised, grade)
    if head_shape is None and path.with_name("hs_file").is_file():
        head_shape = path.with_name("hs_file")
    return read_4d(path, config or path.with_name("config"), head_shape, modality)


def describe(
    source: Any, path: Path, modality: str | None, prefer_digitised: bool = False, grade: int | None = None
) -> Recording:
    """The Recording for what MNE opened at `path`, with the breaks in time that MNE passes over.

    With `grade`, CTF data are brought to that compensation.
    """
    with reading(path, "a usable recording"):
        if grade is not None and grade != (source.compensation_grade or 0):
            source.apply_gradient_compensation(grade)
        recording = from_mne(source, path, modality, prefer_digitised)
        n_times = int(recording.segments[-1, 1])
        if path.suffix.lower() == ".ds":
            recording.segments = _ctf_trials(path, n_times, recording.notes)
        elif path.suffix.lower() in (".edf", ".bdf"):
            recording.bad_spans += _edf_breaks(path, recording.sfreq)
            recording.notches = _edf_notches(path)
        elif path.suffix.lower() == ".vhdr":
            _check_brainvision_length(path, source)
    return recording


def _open_with_mne(path: Path) -> Any:
    name = path.name.lower()
    with reading(path, "a recording that MNE reads"):
        if not path.suffix:
            raise InputError(
                "its name does not tell its format. For a 4D recording, name its config file with --config."
            )
        if name.endswith((".fif", ".fif.gz")):
            if mne.what(path) == "epochs":
                return mne.read_epochs(path, proj=False)
            return mne.io.read_raw_fif(path, allow_maxshield="yes")  # refused later, with a remedy
        if name.endswith(".ds"):
            return mne.io.read_raw_ctf(path.absolute(), clean_names=True)
        return mne.io.read_raw(path)


def _ctf_trials(folder: Path, n_times: int, notes: Notes) -> np.ndarray:
    """MNE joins a data set's trials end to end, though time may have passed between them."""
    header = folder / f"{folder.stem}.res4"
    length = int(np.fromfile(header, ">i4", count=1, offset=_CTF_SAMPLES_PER_TRIAL)[0])
    n_stated = int(np.fromfile(header, ">i2", count=1, offset=_CTF_N_TRIALS)[0])
    n_whole, rest = divmod(n_times, length)
    if n_whole + bool(rest) < n_stated:
        notes.warn(f"It holds {n_whole} whole trials of {n_stated}: it was stopped early, or is truncated.")
    return back_to_back([length] * n_whole + [rest] * bool(rest))


def _edf_breaks(path: Path, sfreq: float) -> list[tuple[int, int, str]]:
    """Gaps between the records of a discontinuous EDF+ file, from each record's time stamp."""
    with path.open("rb") as file:
        header = file.read(256)
        if header[193:197] != b"DF+D":
            return []
        n_records, seconds, n_signals = int(header[236:244]), float(header[244:252]), int(header[252:256])
        fields = file.read(256 * n_signals)
        labels = [fields[16 * index : 16 * index + 16] for index in range(n_signals)]
        counts = np.frombuffer(fields, "S8", n_signals, 216 * n_signals).astype(int)
        offsets = np.r_[0, counts.cumsum()] * (3 if header[192:193] == b"B" else 2)
        stamp = offsets[next(index for index, label in enumerate(labels) if b"DF Annotations" in label)]
        onsets = []
        for record in range(n_records):
            file.seek(256 * (n_signals + 1) + record * offsets[-1] + stamp)
            onsets.append(float(file.read(40).split(b"\x14")[0]))
    after_gap = np.flatnonzero(np.abs(np.diff(onsets) - seconds) > 0.5 / sfreq) + 1
    return [(round(record * seconds * sfreq),) * 2 + ("gap",) for record in after_gap]  # type: ignore[misc]


def _edf_notches(path: Path) -> list[tuple[float, float]]:
    """The notch filters in any signal's prefiltering field, which MNE passes over."""
    with path.open("rb") as file:
        n_signals = int(file.read(256)[252:].strip(b"\0"))
        fields = np.frombuffer(file.read(256 * n_signals), "S80", n_signals, 136 * n_signals)
    centres = {float(number) for text in fields for number in _EDF_NOTCH.findall(text)}
    return [(hertz - _NOTCH_REACH, hertz + _NOTCH_REACH) for hertz in sorted(centres) if hertz > _NOTCH_REACH]


def _check_brainvision_length(path: Path, raw: Any) -> None:
    """MNE takes the length from the size of the data file, so it cannot notice a cut."""
    header, data_file = path.read_bytes(), Path(raw.filenames[0])
    stated = re.search(rb"(?m)^DataPoints=(\d+)", header)
    is_binary = re.search(rb"(?mi)^DataFormat=BINARY", header)
    with reading(data_file, "BrainVision data"):
        ragged = is_binary and data_file.stat().st_size % raw.n_times
        if ragged or (stated and int(stated[1]) > raw.n_times):
            raise InputError("truncated: it ends before its header says it should. Copy it again.")
