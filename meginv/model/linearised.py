"""The spectra of a fitted network, with each tanh replaced by a line of its mean slope.

    x = T (g_p e_p + g_r e_r + other sources)        T = (I - M)^-1

x is the regions' activity, and e the noise of the main loops. M is as in `terms/network.py`.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from meginv.model.delays import delay_phases
from meginv.model.interface import Arrays
from meginv.model.other_sources import OtherSources, on_grid
from meginv.model.rhythm import loop_responses, own_loops
from meginv.model.running import Conducting, Loops

_DISTURBANCES, _PERIODS, _PERIOD = 4, 60, 20  # the growth is read, and undone, after each period of samples


@dataclass(eq=False)
class LinearNetwork:
    params: Arrays  # of an `EINetwork`
    slope: np.ndarray
    Q: np.ndarray
    delays: np.ndarray | None = None
    others: OtherSources | None = None

    def __post_init__(self) -> None:
        self.n = n = len(self.Q) // 2
        self.loops = own_loops(self.params, self.slope)
        self.weights = (self.params["W"] * self.slope[:n]).reshape(2, n, n) * (1 - np.eye(n))

    def own_power(self, angles: np.ndarray) -> np.ndarray:
        """Of each region without its inputs."""
        g = loop_responses(self.loops, angles)
        noise = np.einsum("aibi->abi", self.Q.reshape(2, self.n, 2, self.n))
        power = np.einsum("afi,abi,bfi->fi", g, noise, g.conj()).real
        return power if self.others is None else power + on_grid(self.others.power, angles)

    def _delayed(self, responses: np.ndarray, angles: np.ndarray) -> np.ndarray:
        responses, weights = responses.astype(np.complex64)[..., None], self.weights.astype(np.float32)
        prompt = responses[0] * weights[0] + responses[1] * weights[1]
        return (
            prompt if self.delays is None else prompt * delay_phases(self.delays.astype(np.float32), angles)
        )

    @property
    def all_loops(self) -> np.ndarray:
        return np.array([self.loops, *([] if self.others is None else self.others.loops)])

    def _responses(self, angles: np.ndarray) -> np.ndarray:
        return np.sum([loop_responses(each, angles) for each in self.all_loops], 0)

    def changed(self, loops: np.ndarray, weights: np.ndarray) -> "LinearNetwork":
        """With other main loops and weights. Its `params` are left as they were."""
        network = copy(self)
        network.loops, network.weights = loops, weights
        return network

    def gain(self, angles: np.ndarray) -> np.ndarray:
        """[f, i, j] is the amplitude of region i when a sine of amplitude 1 is added to the p of region j."""
        return np.abs(self.transfer(angles) * self._responses(angles)[0][:, None]) / len(self.all_loops)

    def response(self, stimulus: np.ndarray) -> np.ndarray:
        """The change in each region's activity, where a row of `stimulus` is added to p at each sample."""
        loops, conducting = Loops(self.all_loops, 1), Conducting(self.weights, self.delays, 1, np.float32)
        activity = np.empty(stimulus.shape)
        for now, added in zip(activity, stimulus / len(loops.p), strict=True):
            loops.p += added
            now[:] = loops.p.sum(0)
            loops.advance(conducting(now[None]))
        return activity

    def power(self, angles: np.ndarray) -> np.ndarray:
        """Of each region, with its inputs."""
        transfer = self.transfer(angles)
        return np.vecdot(transfer, transfer @ self.own_spectra(angles).astype(transfer.dtype)).real

    def transfer(self, angles: np.ndarray) -> np.ndarray:
        system = np.eye(self.n, dtype=np.float32) - self._delayed(self._responses(angles), angles)
        factorise, invert = get_lapack_funcs(
            ("getrf", "getri"), (system,)
        )  # NumPy would use double precision
        return np.array([invert(*factorise(matrix)[:2], lwork=64 * self.n)[0] for matrix in system])

    def growth(self) -> float:
        """The spectral radius, as the growth per sample of a disturbance.

        The eigenvalues themselves would be those of a matrix with a row for every region and lag.
        """
        loops, sizes = Loops(self.all_loops, _DISTURBANCES), []
        loops.p, loops.r = np.random.default_rng(0).standard_normal((2, *loops.p.shape))
        conducting = Conducting(self.weights, self.delays, _DISTURBANCES, np.float32)
        for _ in range(_PERIODS):
            for _ in range(_PERIOD):
                loops.advance(conducting(loops.p.sum(0)))
            sizes.append(float(np.sqrt(np.mean(loops.p**2 + loops.r**2))) + 1e-30)
            for part in loops.p, loops.r, conducting.past:
                part /= sizes[-1]
        return float(np.exp(np.mean(np.log(sizes[_PERIODS // 2 :])) / _PERIOD))

    def _of_noise(self, angles: np.ndarray, of: str) -> np.ndarray:
        """The cross-spectrum of the main loops' p or r with their p, without inputs."""
        left, right = loop_responses(self.loops, angles, of), loop_responses(self.loops, angles).conj()
        total = np.zeros((len(angles), self.n, self.n), complex)
        for (a, b), block in zip(
            np.ndindex(2, 2),
            self.Q.reshape(2, self.n, 2, self.n).swapaxes(1, 2).reshape(4, self.n, -1),
            strict=True,
        ):
            if block.any():
                total += left[a][..., None] * block * right[b][:, None]
        return total

    def own_spectra(self, angles: np.ndarray) -> np.ndarray:
        own = self._of_noise(angles, "p")
        if self.others is not None:
            own[:, range(self.n), range(self.n)] += on_grid(self.others.power, angles)
        return own

    def seen_through(self, H: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The cross-spectrum of H x."""
        seen = H @ self.transfer(angles)
        return seen @ self.own_spectra(angles) @ seen.conj().mT

    def with_states(self, H: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The cross-spectrum of x, and then of the main loops' r, with H x: shape (n_angles, 2n, m)."""
        transfer = self.transfer(angles)
        back = (H @ transfer).conj().mT
        of_x = transfer @ (self.own_spectra(angles) @ back)
        of_r = self._delayed(loop_responses(self.loops, angles, "r"), angles) @ of_x
        return np.concatenate([of_x, of_r + self._of_noise(angles, "r") @ back], axis=1)
