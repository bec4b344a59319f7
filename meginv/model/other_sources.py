"""A region's activity beside the paper's loop: its further rhythms, and its aperiodic floor.

They are linear. All of them are sent to other regions along with p, and `loops` also take those regions'
input.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from meginv.model.delays import lag_shares
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.model.roots import covariance_root

SETTLING_SAMPLES = 500


def on_grid(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Rows that lie at even steps from 0 to pi, at other angles."""
    places = angles * (len(values) - 1) / np.pi
    lower = places.astype(int).clip(0, len(values) - 2)
    first, second, share = values[lower], values[lower + 1], (places - lower).clip(0, 1)[:, None]
    # Spectra are nearer to straight on a log scale, but one may end in zeros.
    return np.where(
        np.minimum(first, second) > 0, first ** (1 - share) * second**share, first + share * (second - first)
    )


@dataclass(frozen=True, eq=False)
class OtherSources:
    power: (
        np.ndarray
    )  # (n_steps, n): their spectrum without inputs, at even steps up to half the sampling rate
    loops: np.ndarray  # (n_loops, 4, n): rows kept_p, inhibition, excitation and kept_r
    slope: np.ndarray  # (n,): the factor with which they are sent, which is the mean slope of p's tanh

    def reordered(self, order: np.ndarray) -> "OtherSources":
        return OtherSources(self.power[:, order], self.loops[..., order], self.slope[order])

    def simulate(
        self, params: Arrays, Q: np.ndarray, delays: np.ndarray | None, shape: tuple[int, int], seed: int
    ) -> np.ndarray:
        """The whole activity of the regions, shape (n_runs, n_times, n). Each run has settled first."""
        (n_runs, n_times), n, rng = shape, len(self.slope), np.random.default_rng(seed)
        size = scipy.fft.next_fast_len(n_times + SETTLING_SAMPLES, real=True)
        amplitude = np.sqrt(on_grid(self.power, 2 * np.pi * np.fft.rfftfreq(size))).astype(np.float32)
        white = scipy.fft.rfft(rng.standard_normal((size, n_runs, n), np.float32), axis=0)
        activity = scipy.fft.irfft(white * amplitude[:, None], size, axis=0)

        stacked, root = stack_populations(params), covariance_root(Q).T.astype(np.float32)
        W = stacked["W"].reshape(2, n, n)
        own, J = np.einsum("kii->ki", W)[:, None], stacked["J"].reshape(2, 1, n)
        decay, s, c = (stacked[name].reshape(2, 1, n) for name in ("decay", "s", "c"))
        shares = lag_shares(np.zeros((n, n)) if delays is None else delays) * (1 - np.eye(n))
        taps = (W[:, None] * shares).transpose(1, 3, 0, 2).reshape(-1, 2 * n).astype(np.float32)
        past, main = np.zeros((n_runs, len(taps)), np.float32), np.zeros((2, n_runs, n))
        p, r = np.zeros((2, len(self.loops), n_runs, n))
        kept_p, inhibition, excitation, kept_r = self.loops.swapaxes(0, 1)[:, :, None]
        for now in activity:
            now += p.sum(0)
            psi = np.tanh(s * main + c)
            past = np.hstack([psi[0] + self.slope * now, past[:, :-n]], dtype=np.float32)
            now += main[0]
            inputs, noise = (
                part.reshape(n_runs, 2, n).swapaxes(0, 1)
                for part in (past @ taps, rng.standard_normal((n_runs, 2 * n), np.float32) @ root)
            )
            main = decay * main + own * psi[0] - J * psi[1] + inputs + noise
            p, r = kept_p * p - inhibition * r + inputs[0], excitation * p + kept_r * r + inputs[1]
        return activity[-n_times:].swapaxes(0, 1)
