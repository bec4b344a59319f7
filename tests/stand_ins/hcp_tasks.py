"""Simulated task runs, laid out like the HCP release. No released task file was at hand to check them.

Each condition hums at its own frequency, so that a segment's samples tell which condition they were cut from.
"""

import itertools

import numpy as np
import scipy.signal

from stand_ins import hcp, sphere
from stand_ins.scanners import write_4d

FS = hcp.RAW_SFREQ
NUMBERS = {"Wrkmem": 6, "StoryM": 8, "Motort": 10}
HUMS = {"fixation": 7.3, "left_hand": 13.1, "right_foot": 19.7, "0back_tool": 13.1, "2back_face": 19.7}
HUMS |= {"story": 13.1, "math": 19.7, None: 31.0}
PHOTODIODE, LAG = 256, 61


class Script:
    """A run's triggers and conditions by raw sample, and the trials to cut from it."""

    def __init__(self):
        self.codes, self.hums, self.rows, self.later_rows = [], [], [], []
        self.hold(0, 6200)

    @property
    def now(self):
        """Counted from 1, as `trialinfo` does."""
        return len(self.codes) + 1

    def hold(self, code, n_samples, condition=None):
        self.codes += [code] * n_samples
        self.hums += [HUMS[condition]] * n_samples


def motor():
    script = Script()
    for block, (name, code, cue) in enumerate([("left_hand", 1, 18), ("right_foot", 5, 130)], 1):
        script.hold(cue | PHOTODIODE, 6103)
        for k in range(10):
            script.hold(cue + 4, LAG, name)
            script.rows.append((script.now, 2441, 2441, [block, code, k + 1, script.now, np.nan, 0]))
            script.hold(cue + 4 | PHOTODIODE, 305, name)
            script.hold(16, 2076 + k % 3, name)
    for k in range(11):
        zero = script.now + 1221 + 2442 * k
        script.later_rows.append((zero + 3, 0, 2437, [3, 6, k + 1, zero, 5, 0]))
    script.hold(2, 30517, "fixation")
    return script


def memory():
    script = Script()
    for name, kind, load, cue, image in ("0back_tool", 2, 1, 4, 42), ("2back_face", 1, 2, 68, 74):
        script.hold(cue, 5086)
        for k in range(6):
            script.hold(image + 2 * (k % 3), LAG, name)
            info = np.full(40, np.nan)
            info[[3, 4, 6, 39]] = kind, load, script.now, 0
            script.rows.append((script.now, 3051, 5086, info))
            script.hold(image + 2 * (k % 3) | PHOTODIODE | 1024, 4000, name)
            script.hold(image - 2, 1025 + k % 3, name)
    for k in (0, 1, 2, 4, 5):  # one was rejected
        info = np.full(40, np.nan)
        info[[3, 6, 7, 39]] = 0, script.now, script.now + 30516, 0
        script.later_rows.append((script.now + 2543 + 5086 * k, 3051, 5086, info))
    script.hold(2, 30517, "fixation")
    return script


def story():
    script, script_events = Script(), []
    for name, kind, word, level, options in [("story", 1, 58, 32, 48), ("math", 2, 88, 80, 64)] * 2:
        script.hold(128, 200)
        script.hold(56 if name == "story" else level, 200)
        first = script.now
        for k in range(5):
            script_events.append([np.nan] * 19 + [script.now, 10 * kind, k + 1, 0])
            script.hold(word, 400, name)
            script.hold(level, 2001 + 100 * k, name)
        info = np.full(24, np.nan)
        info[[1, 7, 8]] = kind, first, script.now - 1
        script.hold(options, 3000)
        script.rows.append((first, 3051, script.now - first + 3051, info))
        script.hold(0, 6103)
    script.events = np.array(script_events)
    return script


SCRIPTS = {"Motort": motor, "Wrkmem": memory, "StoryM": story}


def write_task(home, task):
    """Both the cleaned trials and the raw run. Returns the truth of its cleaning."""
    script, run, rng = SCRIPTS[task](), hcp.plan_run(NUMBERS[task]), np.random.default_rng(0)
    script.hold(0, 6200)
    gain, (names, positions, normals) = sphere.leadfield(), sphere.sensors(run.n_sensors)
    hum = np.sin(2 * np.pi * np.cumsum(script.hums) / FS)
    sources = rng.normal(0, 0.2, (100, len(hum))) + np.outer(rng.normal(size=100), hum)
    data = 1e-12 * gain @ sources / np.linalg.norm(gain, axis=1).mean()
    data += rng.normal(0, 2 * hcp.NOISE, data.shape)
    folder = home / f"unprocessed/MEG/{run.number}-{task}/4D"
    write_4d(folder, [*names, "TRIGGER"], positions, normals, [np.vstack([data, script.codes])], FS)

    trials, times, rows = [], [], script.rows + script.later_rows
    for zero, before, after, _ in rows:
        trial = run.tra[run.good] @ data[:, zero - 1 - before : zero + after]
        trials.append(scipy.signal.resample_poly(trial - trial.mean(1, keepdims=True), 1, 4, axis=1))
        times.append((4 * np.arange(trials[-1].shape[1]) - before + 3 * (before == 0)) / FS)
    cleaned = hcp.fieldtrip_data(run, 1) | {"trial": hcp.cell(trials), "time": hcp.cell(times)}
    cleaned["trialinfo"] = np.array([row[3] for row in rows], float)

    def save(group, content):
        name = f"{home.name}_MEG_{run.number}-{task}_tmegpreproc_{group}.mat"
        hcp.save(home / f"MEG/{task}/tmegpreproc" / name, content)

    if task == "Motort":
        cleaned["label"] = hcp.cell(
            [*run.channels, *(f"EMG_{a}{b}" for b, a in itertools.product("HF", "LR"))]
        )
        cleaned["trial"] = hcp.cell([np.r_[t, rng.normal(0, 1e-4, (4, t.shape[1]))] for t in trials])
    if task == "StoryM":
        save("TRESP", {"data": hcp.fieldtrip_data(run, 1)})
        tables = {
            "lockNames": hcp.cell(["TEV", "BU"]),
            "lockTrl": hcp.cell([script.events, cleaned["trialinfo"]]),
        }
        save("trialinfo", {"trlInfo": tables})
        trials[0][:, 2000:2400] = np.nan
        cleaned["grad"] = cleaned["grad"] | {"tra": np.eye(len(names))}
    save({"Motort": "TFLA", "Wrkmem": "TIM", "StoryM": "BU"}[task], {"data": cleaned})
    return run
