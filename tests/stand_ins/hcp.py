"""A simulated subject, laid out like the HCP release."""

from types import SimpleNamespace

import numpy as np
import scipy.io
import scipy.signal

from stand_ins import sphere
from stand_ins.scanners import write_4d

RAW_SFREQ, BLOCK = 2034.5100996, 4069
NOISE = 2e-14  # tesla at a quarter of the raw rate
BURST = slice(5000, 5400)
DEAD, NOISY = "A7", "A20"


def cell(items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        scipy.io.savemat(path, content)
    return path


def write_anatomy(home, shell=None, cortex=None, units=("mm", "cm")):
    shell, cortex = shell or sphere.shell(), cortex or sphere.cortex()[0]
    per_metre = [{"m": 1, "cm": 100, "mm": 1000}[unit] for unit in units]
    stem = f"MEG/anatomy/{home.name}_MEG_anatomy_"
    mesh = {"pnt": shell.vertices * per_metre[0], "tri": shell.triangles + 1.0}
    save(home / f"{stem}headmodel.mat", {"headmodel": {"bnd": mesh, "unit": units[0], "coordsys": "bti"}})
    sheet = {"pos": cortex.vertices * per_metre[1], "tri": cortex.triangles + 1.0, "unit": units[1]}
    save(home / f"{stem}sourcemodel_2d.mat", {"sourcemodel2d": sheet})


def plan_run(number, n_sensors=48):
    """The truth of one run: which channels are good, and what HCP's cleaning does to them."""
    rng = np.random.default_rng(number)
    names, positions, _ = sphere.sensors(n_sensors)
    good = [row for row in range(n_sensors) if names[row] not in (DEAD, NOISY)]
    gain = sphere.leadfield(n_sensors)
    pickup = np.random.default_rng(0).normal(0, 0.5, (n_sensors, 3))
    heart = positions[good, 1] / np.linalg.norm(positions[good, 1])
    # The second component is the brain's own, so a lead field that ignores its removal is far off.
    brain = np.linalg.svd(gain[good])[0][:, :3] @ rng.normal(size=3)
    topo = np.c_[heart, brain, rng.normal(size=len(good))]
    unmixing = np.linalg.pinv(topo)
    tra = np.eye(len(names))
    tra[good] = (np.eye(len(good)) - topo[:, :2] @ unmixing[:2]) @ (
        tra[good] - pickup[good] @ tra[n_sensors:]
    )
    channels = [names[row] for row in good]
    return SimpleNamespace(
        number=number,
        n_sensors=n_sensors,
        good=good,
        channels=channels,
        pickup=pickup,
        topo=topo,
        unmixing=unmixing,
        tra=tra,
        leadfield=tra[good] @ gain,
    )


def source_blocks(run, n_blocks):
    """Activity between 4 and 40 Hz, at the raw rate."""
    rng = np.random.default_rng([run.number, 1])
    band = scipy.signal.butter(3, [4, 40], "bandpass", fs=RAW_SFREQ, output="sos")
    state = np.zeros((len(band), 100, 2))
    scale = 3e-12 / np.linalg.norm(sphere.leadfield(run.n_sensors), axis=1).mean()
    for _ in range(n_blocks):
        block, state = scipy.signal.sosfilt(band, rng.normal(0, scale, (100, BLOCK)), zi=state)
        yield block


def planted(run, leadfield=None):
    """The first 1,000 samples of the noise-free signal at 500 Hz."""
    signal = (run.leadfield if leadfield is None else leadfield) @ next(source_blocks(run, 1))
    return np.array([np.interp(np.arange(1000) * RAW_SFREQ / 500, np.arange(BLOCK), row) for row in signal])


def fieldtrip_data(run, n_trials=3, dtype=float):
    rng = np.random.default_rng([run.number, 2])
    names, positions, normals = sphere.sensors(run.n_sensors)
    cleaning = run.tra[np.ix_(run.good, run.good)]
    blocks = (scipy.signal.resample_poly(block, 1, 4, axis=1) for block in source_blocks(run, n_trials))
    trials = [
        (run.leadfield @ block + cleaning @ rng.normal(0, NOISE, (len(run.good), 1018))).astype(dtype)
        for block in blocks
    ]
    grad = {"label": cell(names), "chanpos": positions, "coilpos": positions, "coilori": normals}
    return {
        "trial": cell(trials),
        "time": cell([np.arange(1018) * 4 / RAW_SFREQ] * n_trials),
        "label": cell(run.channels),
        "fsample": RAW_SFREQ / 4,
        "grad": grad | {"tra": run.tra, "unit": "m", "type": "bti248"},
    }


def write_rmegpreproc(home, run, data):
    name = f"{home.name}_MEG_{run.number}-Restin_rmegpreproc.mat"
    save(home / f"MEG/Restin/rmegpreproc/provenance/{name}.xml", "<megconnectome/>")
    return save(home / "MEG/Restin/rmegpreproc" / name, {"data": data})


def write_marks(home, run):
    stem = f"{home.name}_MEG_{run.number}-Restin_"
    bad, ica = home / "MEG/Restin/baddata", home / "MEG/Restin/icaclass"
    save(bad / f"{stem}baddata_badchannels.txt", f"badchannel.all = {{\n '{DEAD}', '{NOISY}'\n}};\n")
    save(bad / f"{stem}baddata_badsegments.txt", f"badsegment.all = [{BURST.start + 1} {BURST.stop}];\n")
    save(ica / f"{stem}icaclass_vs.txt", "vs.bad = [];\nvs.ecg_eog_ic = [\n 1 2\n];\n")
    components = {"topo": run.topo, "unmixing": run.unmixing, "topolabel": cell(run.channels)}
    save(ica / f"{stem}icaclass_vs.mat", {"comp_class": components | {"class": {"ecg_eog_ic": [1.0, 2.0]}}})


def write_raw(home, run, n_blocks, empty_room=False):
    """With room and mains noise and, unless the room is empty, a heartbeat, a burst and two bad channels."""
    rng = np.random.default_rng([run.number, 3, empty_room])
    names, positions, normals = sphere.sensors(run.n_sensors)

    def blocks():
        for index, sources in enumerate(source_blocks(run, n_blocks)):
            samples = index * BLOCK + np.arange(BLOCK)
            time = samples / RAW_SFREQ
            room = rng.normal(0, 3e-12, (3, BLOCK)) + 1e-10 * np.sin([[0.3], [0.7], [1.1]] * time)
            data = np.r_[run.pickup, np.eye(3)] @ room + rng.normal(0, 2 * NOISE, (len(names), BLOCK))
            data[:-3] += 1e-12 * np.sin(2 * np.pi * 60 * time + positions[:-3, :1] * 20)
            if not empty_room:
                data += sphere.leadfield(run.n_sensors) @ sources
                data[run.good] += np.outer(
                    run.topo[:, 0], 2e-11 * np.exp(-(((time % 0.8 - 0.3) / 0.012) ** 2))
                )
                data[names.index(DEAD)] = 0
                data[names.index(NOISY)] += rng.normal(0, 1e-10, BLOCK)
                in_burst = (samples >= BURST.start) & (samples < BURST.stop)
                data[run.good] += in_burst * rng.normal(0, 1e-10, (len(run.good), 1)) * rng.normal(size=BLOCK)
            yield data

    folder = home / "unprocessed/MEG" / ("1-Rnoise" if empty_room else f"{run.number}-Restin") / "4D"
    return write_4d(folder, names, positions, normals, blocks(), RAW_SFREQ)


def write_subject(home, numbers=(3, 4), n_blocks=3, n_sensors=48):
    """Returns each run's truth by its number."""
    runs = {number: plan_run(number, n_sensors) for number in numbers}
    write_anatomy(home)
    for run in runs.values():
        precision = np.float32 if n_blocks > 500 else float  # version 7 MAT files end at 2 GB
        write_rmegpreproc(home, run, fieldtrip_data(run, n_blocks, precision))
        write_marks(home, run)
        write_raw(home, run, n_blocks)
    write_raw(home, runs[numbers[0]], min(n_blocks, 150), empty_room=True)
    return runs


def agreement(scan, signal):
    """Correlation of the scan's first samples with a noise-free sensor signal."""
    expected, found = (scan.projection @ signal).T, scan.y[: signal.shape[1]]
    return np.corrcoef((expected - expected.mean(0)).ravel(), (found - found.mean(0)).ravel())[0, 1]
