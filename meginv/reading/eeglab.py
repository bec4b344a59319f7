"""EEGLAB data sets, continuous or in epochs."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from pymatreader import read_mat
from scipy.spatial.transform import Rotation

from meginv.reading.caps import Cap, cap_of

_NOSE_DEGREES = {"+Y": -90, "-X": 180, "-Y": 90}  # the turn that MNE leaves out; it always takes +X


def open_eeglab(path: Path) -> Any:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if not (found := re.search(r"number of trials is (\d+)", str(error))):
            raise
    # Events of our own, since MNE fails on several of the forms in which EEGLAB keeps those of epochs.
    names, codes = np.unique(_locking_events(path, int(found[1])), return_inverse=True)
    events = np.c_[np.arange(len(codes)), 0 * codes, codes + 1]
    return mne.read_epochs_eeglab(path, events, {name: code for code, name in enumerate(names.tolist(), 1)})


def _locking_events(path: Path, n_trials: int) -> list[str]:
    """The types of the events at time 0 of each trial, between slashes."""
    variables = read_mat(path, ["EEG", "event", "pnts", "xmin", "srate"], ignore_fields=["data", "icaact"])
    about, names = variables.get("EEG", variables), [set[str]() for _ in range(n_trials)]
    events = about.get("event")
    if isinstance(events, dict) and {"type", "latency"} <= set(events):
        kinds, latencies = (v if isinstance(v, list) else [v] for v in (events["type"], events["latency"]))
        for kind, latency in zip(kinds, latencies, strict=True):
            trial, sample = divmod(float(latency) - 1 if np.size(latency) == 1 else -1, about["pnts"])
            if 0 <= trial < n_trials and abs(sample + about["xmin"] * about["srate"]) < 1 and np.size(kind):
                names[int(trial)].add(str(kind).removesuffix(".0"))
    return ["/".join(sorted(own)) or "trial" for own in names]


def eeglab_cap(path: Path, info: mne.Info) -> Cap:
    cap = cap_of(info)
    if not cap.positions:
        return cap
    variables = read_mat(path, ["EEG", "chaninfo"], ignore_fields=["data", "icaact"])
    about = variables.get("EEG", variables).get("chaninfo")
    nose = str(about.get("nosedir")).upper() if isinstance(about, dict) else ""
    affine = mne.transforms.translation()
    affine[:3, :3] = Rotation.from_euler("z", _NOSE_DEGREES.get(nose, 0), degrees=True).as_matrix()
    # MNE makes up the fiducials, or else leaves the file's own in another frame and unit than the electrodes.
    return replace(cap, fiducials=None).moved(affine)
