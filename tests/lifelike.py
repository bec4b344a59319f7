"""A small simulated brain as recordings show it, written without the project's simulator.

It has uneven drive, conduction delays, a 1/f background, sensor noise, regions that are not uniformly active,
and a band-pass filter with a notch. The scan says nothing of its filters.
"""

import numpy as np
from scipy import signal

from meginv import Scan

SFREQ, N, N_PARTS, N_SENSORS, LENGTH, SETTLING = 250.0, 16, 3, 14, 1000, 250
BAND, NOTCH = (1.0, 70.0), (48.0, 52.0)


def make_brain(seed):
    rng = np.random.default_rng([seed, 0])
    positions = rng.normal(size=(N, 3))
    positions *= 0.07 / np.linalg.norm(positions, axis=1, keepdims=True)
    connected = np.triu(rng.random((N, N)) < 0.25, 1)
    Wp, Wr = 0.012 * (connected | connected.T) * rng.lognormal(0, 0.6, (2, N, N))
    return {
        "positions": positions,
        "Wp": Wp,
        "Wr": Wr,
        "frequency": 11 * rng.lognormal(0, 0.08, N),
        "damping": 2 * rng.lognormal(0, 0.2, N),
        "drive": rng.lognormal(0, 0.25, N),
    }


def run_network(brain, n_runs, rng):
    """Excitatory states. Alone, each region's p and r turn and shrink as one complex number."""
    pole = np.exp(2 * np.pi * (1j * brain["frequency"] - brain["damping"]) / SFREQ)
    distances = np.linalg.norm(brain["positions"][:, None] - brain["positions"], axis=2)
    lags, weights = np.rint(distances / 12 * SFREQ).astype(int), brain["Wp"] + 1j * brain["Wr"]
    taps = np.array([weights * (lags == lag) for lag in range(lags.max() + 1)])
    x, p = np.zeros((n_runs, N), complex), np.zeros((LENGTH + 2 * SETTLING, n_runs, N))
    for t in range(len(taps), len(p)):
        noise = brain["drive"] * (rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape))
        x = pole * x + sum(p[t - 1 - lag] @ tap.T for lag, tap in enumerate(taps)) + noise
        p[t] = x.real
    return p.swapaxes(0, 1)


def lifelike_scan(brain, seconds, seed=0, head=0, background=0.4):
    """The scan, and the true excitatory state for each of its rows."""
    rng, of_head = np.random.default_rng([seed, 1]), np.random.default_rng([head, 2])
    parts = of_head.normal(size=(N_SENSORS, N, 1)) + 0.5 * of_head.normal(size=(N_SENSORS, N, N_PARTS))
    p = run_network(brain, round(seconds * SFREQ / LENGTH), rng)
    y = p @ (parts * of_head.lognormal(0, 0.2, (N, N_PARTS))).sum(2).T
    white = np.fft.rfft(rng.normal(size=y.shape), axis=1)
    pink = np.fft.irfft(white / np.sqrt(np.fft.rfftfreq(y.shape[1], 1 / SFREQ).clip(1))[:, None], axis=1)
    pink = pink @ of_head.normal(size=(N_SENSORS, N_SENSORS))
    size = y.std()
    y = y + background * size * pink / pink.std() + 0.03 * size * rng.normal(size=y.shape)
    for edges, kind in (BAND, "bandpass"), (NOTCH, "bandstop"):
        y = signal.sosfiltfilt(signal.butter(4, edges, kind, fs=SFREQ, output="sos"), y, axis=1)
    starts, to_tesla = LENGTH * np.arange(len(y)), 1e-13 / size
    scan = Scan(
        subject="simulated",
        scan=f"{head}-{seed}",
        sfreq=SFREQ,
        y=to_tesla * y[:, SETTLING:-SETTLING].reshape(-1, N_SENSORS),
        segments=np.c_[starts, starts + LENGTH],
        H=parts.sum(2),
        R=(0.03e-13) ** 2 * np.eye(N_SENSORS),
        regions=tuple(f"region{i}" for i in range(N)),
        channels=tuple(f"sensor{i}" for i in range(N_SENSORS)),
        leadfield=parts.sum(2),
        projection=np.eye(N_SENSORS),
        leadfield_parts=parts,
        positions=brain["positions"],
    )
    return scan, p[:, SETTLING:-SETTLING].reshape(-1, N)


def log_correlation(fit, brain, name):
    return np.corrcoef(np.log(fit.rhythm[name]), np.log(brain[name]))[0, 1]
