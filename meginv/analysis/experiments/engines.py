"""Two ways to find what a stimulus or a lesion changes. The runs that are compared share their noise.

In a linear network the noise then cancels, which leaves closed forms. One whose tanh saturates must be run.
"""

from dataclasses import dataclass

import numpy as np

from meginv.model.linearised import LinearNetwork
from meginv.model.roots import covariance_root
from meginv.model.running import SETTLING_SAMPLES, Running, other_activity

_N_RUNS, _N_DELAYED_RUNS = 1024, 64  # a network with delays costs ten times as much, and saturates little
_N_SPECTRAL_RUNS, _SPECTRAL_SECONDS = 48, 4
_SATURATES = 0.05  # the share by which tanh's mean slope may lie below its slope at zero


def saturates(network: LinearNetwork) -> bool:
    return bool(np.mean(1 - network.slope / network.params["s"]) > _SATURATES)


def lesioned(network: LinearNetwork, cut: np.ndarray) -> LinearNetwork:
    return network.changed(network.loops, network.weights * ~cut)


@dataclass(frozen=True, eq=False)
class PairedRuns:
    network: LinearNetwork
    seed: int

    def response(self, cut: np.ndarray, stimulus: np.ndarray) -> np.ndarray:
        """The mean over runs of the activity with the stimulus, less that without."""
        n_runs = _N_RUNS if self.network.delays is None else _N_DELAYED_RUNS
        (n_times, n), rng = stimulus.shape, np.random.default_rng(self.seed)
        running, root = self._running(cut, 2 * n_runs), covariance_root(self.network.Q).T
        response, others = (
            np.empty((n_times, n)),
            other_activity(self.network.others, SETTLING_SAMPLES, n_runs, rng),
        )
        is_stimulated = np.repeat([1, 0], n_runs)[:, None]
        for t in range(-SETTLING_SAMPLES, n_times):
            if t >= 0:
                running.stimulate(is_stimulated * stimulus[t])
            noise = rng.standard_normal((n_runs, 2 * n)) @ root
            activity = running.step(np.tile(noise, (2, 1)), np.tile(others[t % len(others)], (2, 1)))
            if t >= 0:
                response[t] = (activity[:n_runs] - activity[n_runs:]).mean(0)
        return response

    def power(self, cut: np.ndarray, frequencies: np.ndarray, sfreq: float) -> np.ndarray:
        """In the unit of `LinearNetwork.power`."""
        from scipy.signal import welch  # slow to import

        rng, root = np.random.default_rng(self.seed), covariance_root(self.network.Q).T
        running, n_times = self._running(cut, _N_SPECTRAL_RUNS), round(_SPECTRAL_SECONDS * sfreq)
        activity = [
            running.step(rng.standard_normal((len(now), len(root))) @ root, now)
            for now in other_activity(self.network.others, SETTLING_SAMPLES + n_times, _N_SPECTRAL_RUNS, rng)
        ]
        own, power = welch(np.array(activity[-n_times:]), sfreq, nperseg=round(sfreq), axis=0)
        return power.mean(1)[np.abs(own - frequencies[:, None]).argmin(1)] * sfreq / 2

    def _running(self, cut: np.ndarray, n_runs: int) -> Running:
        params = self.network.params | {"W": self.network.params["W"] * ~np.vstack([cut, cut])}
        return Running(params, self.network.delays, self.network.others, n_runs)
