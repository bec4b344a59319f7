"""MNE's Raw and Epochs as a Recording."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from meginv.errors import InputError
from meginv.meshes.surfaces import transform
from meginv.reading import electrodes
from meginv.reading.frames import FROM_NOSE_FIRST, axes_from_helmet, head_frame
from meginv.reading.guard import reading
from meginv.reading.recording import (
    Notes,
    Recording,
    Sensors,
    back_to_back,
    check_channel_count,
    listing,
    trial_reader,
)

SIMULATED = "Simulated by meginv"
_CTF_UNMEASURED = [[-0.08, 0, 0], [0, 0.08, 0], [0.08, 0, 0]]  # what CTF stores if no head was localised
_MAGNES_COILS = (FIFF.FIFFV_COIL_MAGNES_MAG, FIFF.FIFFV_COIL_MAGNES_GRAD)


def from_mne(
    source: Any, path: Path, modality: str | None = None, prefer_digitised: bool = False
) -> Recording:
    """Keep the MEG channels, or else the EEG ones, with the channels that help to clean them."""
    info, notes = source.info, Notes()
    if info.get("maxshield"):
        raise InputError(
            "it was recorded with active shielding. Apply MaxFilter or MNE's `maxwell_filter` first."
        )
    check_channel_count(len(info["chs"]))
    kinds = {name: _kind(info, index) for index, name in enumerate(info.ch_names)}
    meg = [name for name, kind in kinds.items() if kind in ("mag", "grad")]
    eeg = [name for name, kind in kinds.items() if kind == "eeg"]
    if not {"meg": meg, "eeg": eeg, None: meg + eeg}[modality]:
        raise InputError(
            f"it has no {(modality or 'MEG or EEG').upper()} channels. Check the file and its channel types."
        )
    if meg and modality != "eeg":
        channels, sensors, mixing = _meg_sensors(info, meg, kinds)
        references = np.empty((len(channels), 0))
    else:
        channels, sensors, mixing, references = _eeg_montage(info, eeg, prefer_digitised, notes)
        references = np.column_stack([references, np.ones(len(channels))])
        notes.remove("the common signal", "average reference, for both data and lead field")
    helpers = [name for name, kind in kinds.items() if kind in ("ecg", "eog")]
    nuisance = np.column_stack([references, _ssp_vectors(info, channels, notes)])
    channels = channels + helpers
    padding = ((0, len(helpers)), (0, 0))
    rows = np.array([info.ch_names.index(name) for name in channels])

    if isinstance(source, mne.BaseEpochs):
        trials = list(source.get_data(copy=False))
        read, lengths, spans = trial_reader(trials, rows), [len(source.times)] * len(trials), []
    else:

        def read(start: int, stop: int) -> np.ndarray:
            with reading(path, "a whole recording"):
                return source.get_data(rows, int(start), int(stop))

        lengths, spans = [source.n_times], _marked_spans(source)
    highpass, lowpass = _stated_band(info)
    return Recording(
        read=read,
        segments=back_to_back(lengths),
        sfreq=float(info["sfreq"]),
        channels=channels,
        kinds=np.array([kinds[name] for name in channels]),
        sensors=sensors,
        mixing=np.pad(mixing, padding),
        nuisance=np.pad(nuisance, padding),
        bad_channels={name: "marked bad" for name in info["bads"] if name in channels},
        bad_spans=spans,
        rank=None if sensors.is_eeg else _maxwell_rank(info),
        line_frequency=info["line_freq"],
        highpass=highpass,
        lowpass=lowpass,
        grade=info.compensation_grade or 0,
        is_continuous=not isinstance(source, mne.BaseEpochs),
        is_uncompensated=not info.compensation_grade,
        simulated=(info["description"] or "").startswith(SIMULATED),
        notes=notes,
    )


def _kind(info: mne.Info, index: int) -> str:
    name, kind = info.ch_names[index], mne.channel_type(info, index)
    coil = info["chs"][index]["coil_type"]
    # MNE takes any 4D channel that starts with A, M or G for a coil: AF3 and M1 too.
    if kind == "mag" and coil in _MAGNES_COILS and not re.fullmatch(r"A\d+|MEG ?\d+", name):
        has_position = electrodes.has_position(info["chs"][index]["loc"][:3])
        return kind if has_position and not name.startswith("A") else "misc"
    if kind == "ref_meg":
        return "ref" if electrodes.has_position(info["chs"][index]["loc"][:3]) else "misc"
    if kind in ("eeg", "misc"):
        if re.search("E[CK]G", name.upper()):
            return "ecg"
        if "EOG" in name.upper():
            return "eog"
    return kind


def _stated_band(info: mne.Info) -> tuple[float, float]:
    """The header's filter edges, without those that cannot be true or lie beyond the Nyquist frequency."""
    low, high = (float(info[name] or 0) for name in ("highpass", "lowpass"))
    low = low if 0 < low < info["sfreq"] / 2 else 0.0
    high = high if 0 < high < info["sfreq"] / 2 else np.inf
    return (low, high) if low < high else (0.0, np.inf)


def _digitised(info: mne.Info) -> tuple[np.ndarray | None, np.ndarray]:
    points = [point for point in info["dig"] or [] if electrodes.has_position(point["r"])]
    cardinal = {point["ident"]: point["r"] for point in points if point["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    order = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    fiducials = np.array([cardinal[key] for key in order], float) if set(order) <= set(cardinal) else None
    others = [point["r"] for point in points if point["kind"] != FIFF.FIFFV_POINT_CARDINAL]
    return fiducials, np.array(others, float).reshape(-1, 3)


def _meg_sensors(info: mne.Info, meg: list[str], kinds: dict[str, str]) -> tuple[list[str], Sensors, Any]:
    first = info["chs"][info.ch_names.index(meg[0])]
    is_magnes = first["coil_type"] in _MAGNES_COILS
    references = [name for name, kind in kinds.items() if kind == "ref" and (is_magnes or info["comps"])]
    names = meg + references
    originals = [info["chs"][info.ch_names.index(name)] for name in names]
    if unplaced := [c["ch_name"] for c in originals if not electrodes.has_position(c["loc"])]:
        raise InputError(f"it gives no position for {listing(unplaced)}. Export it with its sensor geometry.")

    # References become ordinary pickups, so that their share of the brain's field is computed too.
    pickups = mne.create_info(names, info["sfreq"], "mag")
    for pickup, original in zip(pickups["chs"], originals, strict=True):
        pickup["loc"][:] = original["loc"]
        pickup["coil_type"] = original["coil_type"] & 0xFFFF  # the upper bits hold the compensation grade

    fiducials, head_points = _digitised(info)
    to_head = np.eye(4) if info["dev_head_t"] is None else info["dev_head_t"]["trans"]
    if not np.isfinite(to_head).all():
        to_head = np.eye(4)
    positioned = not np.allclose(to_head, np.eye(4))
    if fiducials is not None and np.allclose(fiducials, _CTF_UNMEASURED, atol=2e-5):
        positioned, fiducials = False, None
    turn = np.eye(4)
    if fiducials is not None and (positioned or is_magnes):
        turn = head_frame(fiducials)
        fiducials = transform(turn, fiducials)
    elif first["coord_frame"] == FIFF.FIFFV_MNE_COORD_4D_HEAD:
        turn = FROM_NOSE_FIRST
    elif is_magnes and not positioned:  # saving as FIF loses the name of the frame
        turn = axes_from_helmet(np.array([channel["loc"][9:] for channel in originals[: len(meg)]]))
    pickups["dev_head_t"] = mne.transforms.Transform("meg", "head", turn @ to_head)
    sensors = Sensors(
        info=pickups,
        placement="measured" if positioned or is_magnes else "unknown",
        fiducials=fiducials,
        head_points=transform(turn, head_points),
    )
    return names, sensors, _compensation(info, names)


def _compensation(info: mne.Info, names: list[str]) -> np.ndarray:
    """The gradient compensation that the data have, found by undoing it on an identity matrix."""
    if not info.compensation_grade:
        return np.eye(len(names))
    if not info["comps"]:
        raise InputError(
            f"it has compensation of grade {info.compensation_grade}, but its reference channels were "
            "dropped, so the lead field cannot be compensated. Export it with them, or at grade 0."
        )
    probe = mne.io.RawArray(np.eye(len(info["chs"])), info, verbose="error")
    undo = probe.apply_gradient_compensation(0, verbose="error").get_data()
    rows = [info.ch_names.index(name) for name in names]
    return np.linalg.inv(undo)[np.ix_(rows, rows)]


def _eeg_montage(info: mne.Info, eeg: list[str], prefer_digitised: bool, notes: Notes) -> electrodes.Montage:
    positions = {name: info["chs"][info.ch_names.index(name)]["loc"][:3] for name in eeg}
    placed = sum(map(electrodes.has_position, positions.values()))
    if not (prefer_digitised and placed > len(eeg) / 2) and (named := electrodes.montage_by_name(eeg, notes)):
        return named
    return electrodes.montage_by_position(positions, *_digitised(info), notes)


def _ssp_vectors(info: mne.Info, channels: list[str], notes: Notes) -> np.ndarray:
    """Every projector in the file. Applying an active one again also covers channels dropped since."""
    vectors = []
    for projector in info["projs"]:
        for row in projector["data"]["data"]:
            weights = dict(zip(projector["data"]["col_names"], row, strict=True))
            vector = [weights.get(name, 0.0) for name in channels]
            if any(vector):
                vectors.append(vector)
                notes.remove(f"projector {projector['desc']}", "stored in the recording")
    return np.array(vectors, float).reshape(-1, len(channels)).T


def _maxwell_rank(info: mne.Info) -> int | None:
    for step in info["proc_history"]:
        record = step.get("max_info", {}).get("sss_info", {})
        if record.get("in_order"):
            n_inside = record["in_order"] * (record["in_order"] + 2)
            return int(np.sum(record["components"][:n_inside])) if "components" in record else n_inside
    return None


def _marked_spans(raw: Any) -> list[tuple[int, int, str]]:
    spans = []
    for mark in raw.annotations:
        if mark["description"].lower().startswith(("bad", "edge", "boundary", "new segment")):
            start = (mark["onset"] - raw.first_time) * raw.info["sfreq"]
            is_bad = mark["description"].lower().startswith("bad")
            stop = start + mark["duration"] * raw.info["sfreq"] * is_bad
            spans.append((round(start), round(stop), f"marked {mark['description']}"))
    return spans
