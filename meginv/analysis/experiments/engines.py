"""Two ways to find what a stimulus or a lesion changes. The runs that are compared share their noise.

In a linear network the noise then cancels, which leaves closed forms. One whose tanh saturates must be run.
"""

from dataclasses import dataclass

import numpy as np

from meginv.model.model import SETTLING_SAMPLES, Model
from meginv.model.roots import covariance_root

_N_RUNS, _N_DELAYED_RUNS = 1024, 64  # a network with delays costs ten times as much, and saturates little
_N_SPECTRAL_RUNS, _SPECTRAL_SECONDS = 48, 4
_SATURATES = 0.05  # the share by which tanh's mean slope may lie below its slope at zero


def saturates(network: Model) -> bool:
    return bool(np.mean(1 - network.slope / network.params["s"]) > _SATURATES)


def lesioned(network: Model, cut: np.ndarray) -> Model:
    return network.changed(network.weights * ~cut)


@dataclass(frozen=True, eq=False)
class PairedRuns:
    network: Model
    seed: int

    def response(self, cut: np.ndarray, stimulus: np.ndarray) -> np.ndarray:
        """The mean over runs of the activity with the stimulus, less that without."""
        n_runs = _N_RUNS if self.network.delays is None else _N_DELAYED_RUNS
        (n_times, n), rng = stimulus.shape, np.random.default_rng(self.seed)
        model, root = lesioned(self.network, cut), covariance_root(self.network.Q).T
        states, response = np.zeros((2 * n_runs, model.n_states), np.float32), np.empty((n_times, n))
        others, is_stimulated = model.other_activity(SETTLING_SAMPLES, n_runs, rng), np.repeat([1, 0], n_runs)
        for t in range(-SETTLING_SAMPLES, n_times):
            if t >= 0:
                states = model.stimulated(states, np.outer(is_stimulated, stimulus[t]))
                response[t] = np.subtract(*np.split(model.activity(states), 2)).mean(0)
            states = model.step(states, other=np.tile(others[t % len(others)], (2, 1)))
            states[:, : 2 * n] += np.tile(rng.standard_normal((n_runs, 2 * n)) @ root, (2, 1))
        return response

    def power(self, cut: np.ndarray, frequencies: np.ndarray, sfreq: float) -> np.ndarray:
        """In the unit of `Model.power`."""
        from scipy.signal import welch  # slow to import

        states = lesioned(self.network, cut).run(
            _N_SPECTRAL_RUNS, round(_SPECTRAL_SECONDS * sfreq), self.seed
        )
        own, power = welch(states[..., : self.network.n], sfreq, nperseg=round(sfreq), axis=1)
        return power.mean(0, dtype=float)[np.abs(own - frequencies[:, None]).argmin(1)] * sfreq / 2
