"""Simulated EEG, and writers for the formats that MNE cannot export as other programs do."""

import json
import struct

import edfio
import mne
import numpy as np
import scipy.io

from stand_ins.hcp import cell

RATE = 160
NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2 Iz T9 T10 POz".split()  # noqa: SIM905
NUMBERED = [f"E{number + 1}" for number in range(len(NAMES))]


def volts(seconds=10, seed=0):
    return np.random.default_rng(seed).normal(0, 1e-5, (len(NAMES), RATE * seconds))


def positions():
    """In the head frame, in metres."""
    return np.array([channel["loc"][:3] for channel in make_raw(placed=True).info["chs"]])


def make_raw(values=None, names=NAMES, placed=False):
    raw = mne.io.RawArray(
        volts() if values is None else values, mne.create_info(NAMES, RATE, "eeg"), verbose="error"
    )
    if placed:
        kind = next(
            name for name in mne.channels.get_builtin_montages() if name in ("colin27_1005", "standard_1005")
        )
        raw.set_montage(kind)
    return raw.rename_channels(dict(zip(NAMES, names, strict=True)))


def write_edf(path, values=None, names=NAMES, unit="uV", per_volt=1e6, others=(), notes=()):
    rows = per_volt * (volts() if values is None else values)
    signals = [
        edfio.EdfSignal(row, RATE, label=name, physical_dimension=unit)
        for name, row in zip(names, rows, strict=True)
    ]
    edfio.Edf([*signals, *others], annotations=[edfio.EdfAnnotation(*note) for note in notes]).write(path)
    return path


def _structs(fields, rows):
    return np.array([tuple(row) for row in rows], [(field, object) for field in fields])


def write_set(path, values, names=NAMES, points=None, events=(), nose="+X"):
    """`values` are channels x samples (x trials), and an event is (type, latency, duration)."""
    points = [[np.zeros(0)] * 3] * len(names) if points is None else points
    content = {
        "nbchan": len(names),
        "trials": values.shape[2] if values.ndim == 3 else 1,
        "pnts": values.shape[1],
        "srate": float(RATE),
        "xmin": 0.0,
        "xmax": (values.shape[1] - 1) / RATE,
        "data": 1e6 * values,
        "chanlocs": _structs(
            ("labels", "X", "Y", "Z"), [(a, *b) for a, b in zip(names, points, strict=True)]
        ),
        "chaninfo": {"nosedir": nose},
        "event": _structs(("type", "latency", "duration"), events) if events else np.zeros(0),
    }
    scipy.io.savemat(path, {"EEG": content}, appendmat=False)
    return path


def write_fieldtrip(path, trials, names=NAMES, **fields):
    times = [np.arange(trial.shape[1]) / RATE for trial in trials]
    data = {"label": cell(names), "trial": cell(trials), "time": cell(times), "fsample": float(RATE)}
    scipy.io.savemat(path, {"data": data | fields})
    return path


def write_table(path, rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return path


def bids_folder(root, kind="eeg"):
    folder = root / "sub-01" / kind
    folder.mkdir(parents=True)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "simulated", "BIDSVersion": "1.9.0"}))
    return folder


def write_cnt(path, values, width, stated_samples):
    """Neuroscan's, at 0.01 microvolt a count, with an empty table of events."""
    samples = np.rint(values.T * 1e8).astype(f"<i{width}").tobytes()
    setup = bytearray(900)
    struct.pack_into("<H4xH", setup, 370, len(NAMES), RATE)
    struct.pack_into("<i18xi", setup, 864, stated_samples, 900 + 75 * len(NAMES) + len(samples))
    electrodes = (
        struct.pack("<10s9x2f32xf8xf", name.encode(), 200 + 1e3 * x, 200 - 1e3 * y, 2.048, 1)
        for name, (x, y, _) in zip(NAMES, positions(), strict=True)
    )
    path.write_bytes(setup + b"".join(electrodes) + samples + struct.pack("<B8x", 2))
    return path


def write_gdf(path, values, names, highpass):
    """Version 2, in one record of 32-bit microvolts. `highpass` has a value for each signal."""
    n, fixed = len(names), bytearray(b"GDF 2.20".ljust(256, b"\0"))
    struct.pack_into("<H", fixed, 184, n + 1)
    struct.pack_into("<qIIH", fixed, 236, 1, values.shape[1], RATE, n)
    fields = [b"".join(name.encode().ljust(16) for name in names), bytes(86 * n), np.full(n, 4275, "<u2")]
    fields += [np.repeat([-1e3, 1e3, -1e3, 1e3], n), bytes(68 * n)]
    fields += [np.r_[np.full(n, 70), highpass, np.zeros(n)].astype("<f4")]
    fields += [np.repeat([values.shape[1], 16], n).astype("<i4"), bytes(32 * n), (1e6 * values).astype("<f4")]
    path.write_bytes(fixed + b"".join(map(bytes, fields)) + struct.pack("<B3xf", 1, RATE))
    return path
