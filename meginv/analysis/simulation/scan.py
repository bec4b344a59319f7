"""Scans whose network is known."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.storage.scan import Scan

_SEGMENT_SAMPLES = 1000
_SAMPLES_AT_ONCE = 50_000  # bounds the memory taken by states, which are dropped once measured


def random_measurement(n_components: int, n_regions: int, seed: int, condition: float = 1.0) -> np.ndarray:
    """An H with random orthogonal rows, whose lengths span `condition` and have a mean square of 1."""
    rng = np.random.default_rng([seed, 1])
    rows = np.linalg.qr(rng.standard_normal((n_regions, n_components)))[0].T
    lengths = np.geomspace(condition, 1, n_components)
    return rows * lengths[:, None] / np.sqrt(np.mean(lengths**2))


def simulate_scan(
    model: Model,
    *,
    seconds: float = 0,
    seed: int,
    H: np.ndarray | None = None,
    R: np.ndarray | None = None,
    sfreq: float = 500.0,
    segment_lengths: Sequence[int] | None = None,
    subject: str = "simulated",
    scan: str = "1",
    regions: Sequence[str] | None = None,
    surroundings: Measurement | None = None,
    keep_activity: bool = False,
) -> Scan:
    """Measure a network's excitatory states through H, with noise of covariance R.

    By default H is random with three rows for every four regions, the noise is white at 3 % of the
    signal's amplitude, and the data come in segments of 1,000 samples. `segment_lengths` overrides
    `seconds`. The scan holds no trace of the network, not even Q. Of `surroundings`, the background,
    loudness and filter are used.
    """
    n = model.n
    if H is None:
        H = random_measurement(max(3 * n // 4, 1), n, seed)
    if segment_lengths is None:
        segment_lengths = even_segments(round(seconds * sfreq))
    rng = np.random.default_rng([seed, 2])
    pieces, kept, margin = [], [], surroundings.margin if surroundings else 0
    for lengths in _batches([length + 2 * margin for length in segment_lengths]):
        states = model.run(len(lengths), max(lengths), int(rng.integers(2**63)))[..., :n]
        for segment, length in zip(states, lengths, strict=True):
            pieces.append(segment[:length] @ H.T)
            kept += [segment[margin : length - margin].astype(np.float32)] if keep_activity else []
    if R is None:
        R = 0.03**2 * np.concatenate(pieces).var(0).mean() * np.eye(len(H))
    y = (replace(surroundings, H=H, R=R) if surroundings else Measurement(H, R)).measure(pieces, rng)
    stops = np.cumsum(segment_lengths)
    return Scan(
        subject=subject,
        scan=scan,
        sfreq=sfreq,
        y=y,
        segments=np.c_[stops - segment_lengths, stops],
        H=H,
        R=R,
        regions=tuple(regions or (f"region{i + 1}" for i in range(n))),
        activity=np.vstack(kept) if kept else None,
        provenance={"simulated": True, "seed": seed},
    )


def even_segments(n_samples: int) -> list[int]:
    n_whole, rest = divmod(n_samples, _SEGMENT_SAMPLES)
    return [_SEGMENT_SAMPLES] * n_whole + [rest] * (rest > 0)


def _batches(lengths: Sequence[int]) -> Iterator[list[int]]:
    """Consecutive segments to run side by side, each for as long as the longest of them."""
    batch: list[int] = []
    for length in lengths:
        if batch and (len(batch) + 1) * max(*batch, length, _SEGMENT_SAMPLES) > _SAMPLES_AT_ONCE:
            yield batch
            batch = []
        batch.append(length)
    yield batch
