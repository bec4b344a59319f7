"""MNE's Raw and Epochs as a Recording."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from meginv.errors import InputError
from meginv.meshes.surfaces import transform
from meginv.reading import frames
from meginv.reading.caps import Cap, cap_of, digitised, place_electrodes
from meginv.reading.channel_filters import plausible
from meginv.reading.guard import ShieldedError, check_channel_count, quiet_mne, reading
from meginv.reading.labels import LAPLACIAN, split_label
from meginv.reading.marks import blank_bad_spans, enter_mark, trigger_codes
from meginv.reading.recording import AS_STORED, Layout, Mark, Notes, ReadOptions, Recording, Sensors, listing
from meginv.reading.trials import Trials, without_repeats

SIMULATED = "Simulated by meginv"
_CTF_UNMEASURED = [[-0.08, 0, 0], [0, 0.08, 0], [0.08, 0, 0]]  # what CTF stores if no head was localised
_MAGNES_COILS = (FIFF.FIFFV_COIL_MAGNES_MAG, FIFF.FIFFV_COIL_MAGNES_GRAD)


def from_mne(
    source: Any,
    path: Path | str,
    options: ReadOptions = AS_STORED,
    cap: Cap | None = None,
    get_data: Callable[..., np.ndarray] | None = None,
) -> Recording:
    """Keep the MEG channels, or else the EEG ones, with the channels that help to clean them.

    `cap` holds the electrodes' positions, if MNE's are not the file's own. `get_data` replaces the Raw's.
    """
    info, notes, modality = source.info, Notes(), options.modality
    if info.get("maxshield"):
        raise ShieldedError(
            f"{path}: it was recorded with active shielding. Apply MaxFilter or MNE's `maxwell_filter` first."
        )
    check_channel_count(len(info["chs"]))
    kinds = {name: _kind(info, index) for index, name in enumerate(info.ch_names)}
    kinds |= dict.fromkeys(_unplaced_coils(info, kinds, notes), "misc")
    meg = [name for name, kind in kinds.items() if kind in ("mag", "grad")]
    eeg = [name for name, kind in kinds.items() if kind == "eeg"]
    if modality == "eeg" or not (meg or modality):
        _require_potentials(info, kinds)
    if not {"meg": meg, "eeg": eeg, None: meg + eeg}[modality]:
        wanted = modality.upper() if modality else "MEG or EEG"
        raise InputError(f"it has no {wanted} channels. Check the file and its channel types.")
    if meg and modality != "eeg":
        layout = _meg_layout(info, meg, kinds)
    else:
        layout = place_electrodes(eeg, cap or cap_of(info), options, notes)
    helpers = [name for name, kind in kinds.items() if kind in ("ecg", "eog")]
    channels, sensors, padding = layout.channels + helpers, layout.sensors, ((0, len(helpers)), (0, 0))
    vectors, active = _ssp_vectors(info, layout.channels, notes)
    rows = np.array([info.ch_names.index(name) for name in channels])

    def from_file(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        with reading(path, "a whole recording"):
            return (get_data or source.get_data)(rows, int(start), int(stop))

    if is_continuous := not isinstance(source, mne.BaseEpochs):
        samples, segments, marks = from_file, np.array([[0, source.n_times]], np.int64), list[Mark]()
    else:
        trials, marks = _epochs(source, path, rows[: len(layout.channels)], notes)
        samples, segments = trials.samples, trials.segments
    highpass, lowpass = plausible(float(info["highpass"] or 0), float(info["lowpass"] or 0), info["sfreq"])
    recording = Recording(
        read=partial(samples, rows),
        segments=segments,
        sfreq=float(info["sfreq"]),
        channels=channels,
        kinds=np.array([kinds[name] for name in channels]),
        sensors=sensors,
        mixing=np.pad(layout.mixing, padding),
        nuisance=np.pad(np.c_[layout.nuisance, vectors], padding),
        marks=marks,
        bad_channels={name: "marked bad" for name in info["bads"] if name in channels},
        projectors=np.pad(vectors[:, active], padding),
        tones=[] if sensors.is_eeg else _coil_frequencies(info),
        rank=None if sensors.is_eeg else _maxwell_rank(info),
        line_frequency=info["line_freq"],
        highpass=highpass,
        lowpass=lowpass,
        grade=info.compensation_grade or 0,
        is_continuous=is_continuous,
        is_uncompensated=not info.compensation_grade,
        is_empty_room=_is_empty_room(info["subject_info"] or {}),
        simulated=(info["description"] or "").startswith(SIMULATED),
        notes=notes,
    )
    if not sensors.is_eeg and recording.rank is None:  # Maxwell filtering refers all to the header's position
        recording.tracking = frames.head_tracking(info, sensors.fiducials, samples)
    if is_continuous:
        recording.read_triggers = partial(trigger_codes, source, samples)
        for mark in source.annotations:
            onset = mark["onset"] - source.first_time
            enter_mark(recording, mark["description"], onset, mark["duration"], mark.get("ch_names", ()))
    return recording


def _kind(info: mne.Info, index: int) -> str:
    channel, kind = info["chs"][index], mne.channel_type(info, index)
    name, is_placed = channel["ch_name"], frames.has_position(channel["loc"][:3])
    # MNE takes any 4D channel that starts with A, M or G for a coil: AF3 and M1 too.
    if kind == "mag" and channel["coil_type"] in _MAGNES_COILS and not re.fullmatch(r"A\d+|MEG ?\d+", name):
        return kind if is_placed and not name.startswith("A") else "misc"
    if kind == "ref_meg":
        return "ref" if is_placed else "misc"
    if kind in ("eeg", "misc"):
        return "ecg" if re.search("E[CK]G", name.upper()) else "eog" if "EOG" in name.upper() else kind
    return kind


def _unplaced_coils(info: mne.Info, kinds: dict[str, str], notes: Notes) -> list[str]:
    """List coils with no position, such as an OPM array's spares. Many mean missing geometry instead."""
    coils = [one for one in info["chs"] if kinds[one["ch_name"]] in ("mag", "grad")]
    unplaced = [one["ch_name"] for one in coils if not frames.has_position(one["loc"])]
    good = [name for name in unplaced if name not in info["bads"]]
    if not unplaced or 4 * len(good) > len(coils):
        return []
    notes.remove(f"channels {listing(unplaced, 100)}", "they have no position")
    if good:
        notes.advise(
            f"Left out for want of a position: {listing(good)}. If they were in use, export the sensor "
            "geometry."
        )
    return unplaced


def _require_potentials(info: mne.Info, kinds: dict[str, str]) -> None:
    eeg = [channel for channel in info["chs"] if kinds[channel["ch_name"]] == "eeg"]
    is_csd = any(one["unit"] == FIFF.FIFF_UNIT_V_M2 for one in eeg) if eeg else "csd" in kinds.values()
    if is_csd or info["custom_ref_applied"] == FIFF.FIFFV_MNE_CUSTOM_REF_CSD:
        raise InputError(LAPLACIAN)
    bipolar = [one["ch_name"] for one in eeg if one["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR]
    if unnamed := [name for name in bipolar if not split_label(name)[1] and name not in info["bads"]]:
        raise InputError(
            f"{listing(unnamed)} are bipolar, but their names do not say between which electrodes. Name "
            "them as in Fp1-F7, or mark them as bad."
        )


def _meg_layout(info: mne.Info, meg: list[str], kinds: dict[str, str]) -> Layout:
    channels = dict(zip(info.ch_names, info["chs"], strict=True))
    is_magnes = channels[meg[0]]["coil_type"] in _MAGNES_COILS
    references = [name for name, kind in kinds.items() if kind == "ref" and (is_magnes or info["comps"])]
    names = meg + references
    locations = np.array([channels[name]["loc"] for name in names])
    if unplaced := [name for name in names if not frames.has_position(channels[name]["loc"])]:
        raise InputError(
            f"it gives no position for {listing(unplaced)}. Mark them as bad, or export it with its sensor "
            "geometry."
        )

    # References become ordinary pickups, so that their share of the brain's field is computed too.
    # The upper bits of a coil's type hold the compensation grade.
    pickups = frames.pickups("mag", locations, [channels[n]["coil_type"] & 0xFFFF for n in names])
    fiducials, head_points = digitised(info)
    is_stated = info["dev_head_t"] is not None and np.isfinite(info["dev_head_t"]["trans"]).all()
    to_head = info["dev_head_t"]["trans"] if is_stated else np.eye(4)
    positioned = not np.allclose(to_head, np.eye(4))
    if fiducials is not None and np.allclose(fiducials, _CTF_UNMEASURED, atol=2e-5):
        positioned, fiducials = False, None
    turn = np.eye(4)
    if fiducials is not None and (positioned or is_magnes):
        turn = frames.head_frame(fiducials)
        fiducials = transform(turn, fiducials)
    elif channels[meg[0]]["coord_frame"] == FIFF.FIFFV_MNE_COORD_4D_HEAD:
        turn = frames.FROM_NOSE_FIRST
    elif is_magnes and not positioned:  # saving as FIF loses the name of the frame
        remedy = "Give the 4D recording itself, or save it with its head shape."
        turn = frames.axes_of_helmet(locations[: len(meg), :3], remedy)
    pickups["dev_head_t"] = mne.Transform("meg", "head", turn @ to_head)
    # The identity stands for no head position, or for sensors that are in the head frame already.
    assumed = is_stated and fiducials is not None
    placement: Any = "measured" if positioned or is_magnes else "assumed" if assumed else "unknown"
    return Layout(
        channels=names,
        kinds=np.array([kinds[name] for name in names]),
        sensors=Sensors(pickups, placement, fiducials, transform(turn, head_points)),
        mixing=_compensation(info, names),
        nuisance=np.empty((len(names), 0)),
    )


def _compensation(info: mne.Info, names: list[str]) -> np.ndarray:
    """Find the gradient compensation that the data have, by undoing it on an identity matrix."""
    if not info.compensation_grade:
        return np.eye(len(names))
    if not info["comps"]:
        raise InputError(
            f"it has compensation of grade {info.compensation_grade}, but its reference channels were "
            "dropped, so the lead field cannot be compensated. Export it with them, or at grade 0."
        )
    with quiet_mne():
        undo = mne.io.RawArray(np.eye(len(info["chs"])), info).apply_gradient_compensation(0).get_data()
    rows = [info.ch_names.index(name) for name in names]
    return np.linalg.inv(undo)[np.ix_(rows, rows)]


def _ssp_vectors(info: mne.Info, channels: list[str], notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Give every projector, and which are active. Applying those again covers channels dropped since."""
    vectors, active = [], []
    for projector in info["projs"]:
        for row in projector["data"]["data"]:
            weights = dict(zip(projector["data"]["col_names"], row, strict=True))
            vector = [weights.get(name, 0.0) for name in channels]
            if any(vector):
                vectors.append(vector)
                active.append(projector["active"])
                notes.remove(f"projector {projector['desc']}", "stored in the recording")
    return np.array(vectors, float).reshape(-1, len(channels)).T, np.array(active, bool)


def _epochs(epochs: Any, path: Path | str, rows: np.ndarray, notes: Notes) -> tuple[Trials, list[Mark]]:
    """Give the trials in order of time, with no sample twice, and a mark for each epoch."""
    with reading(path, "a whole recording"):
        epochs.drop_bad()  # first, since epochs that are not loaded still list all their events
        trials = list(epochs.get_data(copy=False)) if len(epochs) else []
    if not trials:
        raise InputError("all of its epochs were dropped. Loosen the thresholds that rejected them.")
    blank_bad_spans(epochs, trials)
    order = np.argsort(epochs.events[:, 0], kind="stable")
    joined, starts = without_repeats([trials[index] for index in order], rows, notes)
    names = {code: name for name, code in epochs.event_id.items()}
    before, length = -epochs.tmin * epochs.info["sfreq"], len(epochs.times)
    return joined, [
        Mark(names.get(code, str(code)), start + before, start, start + length, (start, start + length))
        for code, start in zip(epochs.events[order, 2].tolist(), starts, strict=True)
    ]


def _coil_frequencies(info: mne.Info) -> list[float]:
    coils = [coil for measurement in info["hpi_meas"] for coil in measurement.get("hpi_coils", ())]
    return sorted({float(coil.get("coil_freq") or 0) for coil in coils} - {0})  # Artemis gives them as text


def _maxwell_rank(info: mne.Info) -> int | None:
    for step in info["proc_history"]:
        record = step.get("max_info", {}).get("sss_info", {})
        if record.get("in_order"):
            n_inside = record["in_order"] * (record["in_order"] + 2)
            return int(np.sum(record["components"][:n_inside])) if "components" in record else n_inside
    return None


def _is_empty_room(subject: Any) -> bool:
    name = "".join(str(subject.get(part) or "") for part in ("first_name", "last_name"))
    return re.sub("[^a-z]", "", name.lower()) in ("emptyroom", "roomempty")
