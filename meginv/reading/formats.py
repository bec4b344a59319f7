"""The reader that each kind of file needs."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import mne

from meginv.errors import InputError
from meginv.reading import edf, vendors
from meginv.reading.bids import files_named
from meginv.reading.caps import Cap
from meginv.reading.fieldtrip import read_fieldtrip
from meginv.reading.from_mne import from_mne
from meginv.reading.guard import reading
from meginv.reading.magnes import read_4d
from meginv.reading.recording import AS_STORED, ReadOptions, Recording

FOLDER_SUFFIXES = (".ds", ".mff", ".mefd")
NAME_OF_4D = re.compile(r"h?[ce],rf([^.]|\.\d)*")  # as c,rfhp0.1Hz; exports keep it, and add an ending


def _open_fif(path: Path) -> Any:
    try:
        return mne.io.read_raw_fif(path, allow_maxshield="yes")  # refused later, with a remedy
    except ValueError as error:
        with suppress(ValueError):
            return mne.read_epochs(path, proj=False)
        content = mne.what(path)  # last, since it is slow and takes a shielded recording for evoked data
        if content in ("raw", "epochs", "unknown"):
            raise
        raise InputError(
            f"it holds MNE's {content} data, not a recording. Give the raw or epochs file."
        ) from error


def _open_dat(path: Path) -> Any:
    """Tell its two makers apart. MNE would try both, and hide why the right one failed."""
    with path.open("rb") as file:
        is_bci2000 = b"HeaderLen=" in file.read(200)
    if is_bci2000 and not hasattr(mne.io, "read_raw_bci2k"):
        raise InputError("this version of MNE does not read BCI2000. Upgrade MNE, or export it as EDF.")
    return (mne.io.read_raw_bci2k if is_bci2000 else mne.io.read_raw_curry)(path, preload=True)


def _open_any(path: Path) -> Any:
    if not path.suffix:
        raise InputError(
            "its name does not tell its format. For a 4D recording, name its config file with --config."
        )
    try:
        return mne.io.read_raw(path)
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
        raise InputError(
            f"MNE reads no recording that ends in {path.suffix}. Give the recording's main file, or export "
            "it as FIF, EDF or BrainVision."
        ) from error


class _Format(NamedTuple):
    """How MNE opens a format, and how a recording then gets what MNE passed over."""

    open: Callable[[Path], Any] = _open_any
    complete: Callable[[Recording, Path, Any], None] = lambda recording, path, source: None


_FORMATS = {
    **dict.fromkeys((".fif", ".fif.gz"), _Format(_open_fif)),
    **dict.fromkeys((".edf", ".bdf"), _Format(edf.open_edf, edf.complete_edf)),
    **dict.fromkeys((".vhdr", ".ahdr"), _Format(vendors.open_brainvision, vendors.complete_brainvision)),
    ".gdf": _Format(complete=edf.complete_gdf),
    ".ds": _Format(vendors.open_ctf, vendors.complete_ctf),
    ".set": _Format(vendors.open_eeglab),
    ".cnt": _Format(vendors.open_cnt),
    ".dat": _Format(_open_dat),
    ".data": _Format(lambda path: mne.io.read_raw_nicolet(path, "eeg")),
    ".raw": _Format(lambda path: mne.io.read_raw_egi(path)),
    **dict.fromkeys((".mff", ".mefd", ".con", ".sqd", ".cdt", ".nedf", ".lay", ".nxe"), _Format()),
}
# What a search of a folder takes for a recording. Other programs use the two endings that are left out.
SUFFIXES = *(suffix for suffix in _FORMATS if suffix not in (".dat", ".data")), ".mat"
# What an object from MNE lacks, by the ending of the file that holds its samples.
_PASSED_OVER = {
    **dict.fromkeys((".edf", ".bdf"), "gaps, pauses, each signal's own filters and rare spellings of units"),
    ".gdf": "each signal's own filters",
    **dict.fromkeys((".set", ".fdt"), "turned axes of the electrodes"),
    **dict.fromkeys((".eeg", ".dat"), "marks and filters of single channels"),
    ".meg4": "gaps between trials",
}


def ending(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def is_4d(path: Path, config: Path | None) -> bool:
    if ending(path) in (*SUFFIXES, ".dat"):
        return False
    return bool(NAME_OF_4D.fullmatch(path.name) or config or path.with_name("config").is_file())


def companions(path: Path, config: Path | None) -> list[Path]:
    """List the files whose content decides what reading `path` gives."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    if is_4d(path, config):
        others = [path.with_name("config"), path.with_name("hs_file")]
    elif ending(path) in (".vhdr", ".ahdr"):
        others = vendors.brainvision_files(path)
    else:
        stem = re.sub(r"split\\-\d+", r"split-\\d+", re.escape(path.stem))
        ends = {".fif": r"(-\d+)?\.fif", ".set": r"\.fdt"}.get(ending(path))
        parts = re.compile(stem + (ends or r"(?i:\.(dat|dap|rs3|cef|cdt(\.\w+)?|21e|pnt|log|head|evt|seg))"))
        others = [file for file in files_named(path.parent, parts) if file != path]
    return [path, *(file for file in others if file.is_file())]


def read_recording(
    path: Path,
    config: Path | None = None,
    head_shape: Path | None = None,
    options: ReadOptions = AS_STORED,
    amend: Callable[[Any], Cap | None] = lambda source: None,
) -> Recording:
    """Open a recording in any supported format. Samples are read later, on demand, where possible.

    `amend` may change what MNE opened, and give other electrode positions than the file's.
    """
    kind = ending(path)
    if kind == ".mat":
        return read_fieldtrip(path, options)
    if is_4d(path, config):
        if head_shape is None and path.with_name("hs_file").is_file():
            head_shape = path.with_name("hs_file")
        return read_4d(path, config or path.with_name("config"), head_shape, options)
    form = _FORMATS.get(kind, _Format())
    with reading(path, "a recording that MNE reads"):
        source = form.open(path)
    with reading(path, None):
        _name_repeated_channels(source)
        if options.grade is not None and options.grade != (source.compensation_grade or 0):
            source.apply_gradient_compensation(options.grade)
        cap = amend(source) or (vendors.eeglab_cap(path, source.info) if kind == ".set" else None)
        recording = from_mne(source, path, options, cap)
        form.complete(recording, path, source)
    return recording


def _name_repeated_channels(source: Any) -> None:
    """Undo MNE's numbering of channels that share a name, as Cz-0 and Cz-1. Spaces keep them apart."""
    names = source.ch_names
    stems = {name[:-2] for name in names if name.endswith("-0") and f"{name[:-1]}1" in names}
    parts = [name.rpartition("-") for name in names]
    spaced = {f"{stem}-{k}": stem + " " * int(k) for stem, _, k in parts if stem in stems and k.isdecimal()}
    if spaced and not stems & set(names):
        source.rename_channels(spaced)


def file_behind(source: Any) -> Path | None:
    """Give the file that MNE's Raw or Epochs was read from, if it says."""
    name = next(iter(getattr(source, "filenames", ())), None) or getattr(source, "filename", None)
    return Path(name) if name else None


def read_opened(source: Any, label: str, options: ReadOptions) -> Recording:
    """Take MNE's Raw or Epochs as it stands, which may be far from its file. It is not changed."""
    with reading(label, None):
        # Epochs drop their bad trials when they are read, and ours blanks spans in them.
        recording = from_mne(source.copy() if isinstance(source, mne.BaseEpochs) else source, label, options)
    if (path := file_behind(source)) and ending(path) in _PASSED_OVER:
        recording.notes.warn(
            f"MNE's reader passes over {_PASSED_OVER[ending(path)]} in such a file. "
            "If it has any, give its path in place of the object."
        )
    return recording
