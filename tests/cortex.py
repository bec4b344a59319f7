"""A small simulated cortex that is not the fitted model, written without the project's simulator.

Each of a region's patches has an alpha and a beta rhythm above a floor, and shares little noise with the
others. Regions at the back drive the alpha of their nearest neighbours in front, after a delay. There are
fewer sensors than regions, and alpha is slower and sharper than is usual.
"""

import numpy as np
from scipy import signal

from meginv import Scan

SFREQ, N, N_PARTS, N_SENSORS, LAG = 200.0, 16, 3, 13, 3
REGIONS = tuple(
    f"7Networks_{side}H_{name}_{k}" for side in "LR" for name in ("Vis", "Default") for k in range(1, 5)
)
POSITIONS = np.array([[x, y, 0] for x in (-0.05, 0.05) for y in np.linspace(-0.08, 0.08, 8)])


def make_cortex(seed):
    rng = np.random.default_rng([seed, 0])

    def varied(spread):
        return np.exp(spread * signal.convolve(rng.normal(size=(2, 10)), [[0.5, 0.7, 0.5]], "valid").ravel())

    weights = np.diag(rng.uniform(0.1, 0.5, N - 1) * (np.arange(1, N) != N // 2), -1)
    return {
        "frequency": 8.2 * varied(0.06),
        "damping": 0.8 * varied(0.2),
        "alpha": 5 * varied(0.25),
        "beta_frequency": 19 * varied(0.07),
        "beta": varied(0.2),
        "weights": weights,
    }


def ringing(noise, frequency, damping):
    """With a peak as high as the noise's spectrum."""
    pole = np.exp(2 * np.pi * (1j * frequency - damping) / SFREQ)
    recursion = np.poly([pole, pole.conjugate()]).real
    return signal.lfilter([abs(np.polyval(recursion, pole / abs(pole)))], recursion, noise, axis=0)


def patch_activity(cortex, n_times, rng):
    """Shape (n_times, N, N_PARTS)."""
    noise = rng.normal(size=(3, n_times, N, N_PARTS)) + 0.6 * rng.normal(size=(3, n_times, N, 1))
    own = signal.lfilter([0.35], [1, -0.85], noise[0], axis=0)
    for i in range(N):
        own[:, i] += cortex["alpha"][i] * ringing(
            noise[1, :, i], cortex["frequency"][i], cortex["damping"][i]
        )
        own[:, i] += cortex["beta"][i] * ringing(noise[2, :, i], cortex["beta_frequency"][i], 3.5)
    inputs = np.roll(own.mean(2), LAG, 0) @ cortex["weights"].T
    received = map(ringing, inputs.T, cortex["frequency"], cortex["damping"])
    return own + np.transpose(list(received))[..., None]


def with_pathway(cortex, source, target, weight=1.5):
    weights = np.zeros((N, N))
    weights[target, source] = weight
    return cortex | {"weights": weights}


def cortex_scan(cortex, seconds, seed=0, head=0):
    """The scan, and the regions' mean activity. The stated lead field is a tenth off."""
    rng, of_head = np.random.default_rng([seed, 1]), np.random.default_rng([head, 2])
    parts = of_head.normal(size=(N_SENSORS, N, 1)) + 0.7 * of_head.normal(size=(N_SENSORS, N, N_PARTS))
    activity = patch_activity(cortex, round(seconds * SFREQ), rng)
    y = np.tensordot(activity, parts + 0.1 * of_head.normal(size=parts.shape), ((1, 2), (1, 2)))
    y += rng.normal(size=y.shape)
    scan = Scan(
        subject="simulated",
        scan=f"{head}-{seed}",
        sfreq=SFREQ,
        y=1e-14 * y,
        segments=[[0, len(y)]],
        H=parts.sum(2) / 7,
        R=1e-28 * np.eye(N_SENSORS),
        regions=REGIONS,
        channels=tuple(f"sensor{i}" for i in range(N_SENSORS)),
        leadfield=parts.sum(2),
        projection=np.eye(N_SENSORS),
        leadfield_parts=parts,
        positions=POSITIONS,
    )
    return scan, 1e-14 * activity
