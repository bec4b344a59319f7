"""Finding the right valley for a recurrent network's weights.

With most states hidden the loss has many local minima, and a descent that is exact stops in the first. Three
things pass through most of them: many small, noisy steps; a blurred tanh; and letting the weights that a mask
forbids only fade, so that hidden states can turn into each other on the way.
"""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.riccati import FilterDiverged
from meginv.general.network_streams import Streams, loss_of
from meginv.model.interface import Arrays, cast

_MOMENTUM, _RATE, _CLOSING = 0.7, 0.15, 0.3  # the last is the fading at which the mask is as good as closed
_ROUND, _PATIENCE, _TOLERANCE = 80, 2, 1e-4  # steps; rounds; loss per sample and measurement
# Steps to close the mask, and as many to stop; then two backstops.
_COOLING, _MAX_STEPS, _MAX_RETREATS = 60, 4000, 6


@dataclass(frozen=True)
class Manner:
    fading: float  # the share that a forbidden weight loses in a step
    blur: float
    decay: float  # of all weights, against the size of a step


LOOSE = Manner(0.02, 3.0, 0.01)
STRICT = Manner(1.0, 0.1, 0.08)  # suits a handful of measurements better


class _Walk:
    def __init__(self, start: Arrays, free: Arrays, streams: Streams, decay: float) -> None:
        self.params = self._sound = cast(start, np.float32)
        self._streams, self._forbidden, self._decay = streams, ~free["W"], decay
        self._momentum = {
            name: np.zeros(value.shape, np.float32) for name, value in free.items() if value.any()
        }
        # Weights matter in proportion to how much of itself a state loses in one step.
        self._unit = max(1 - float(np.abs(start["D"]).mean()), 0.02)
        self._retreats = 0

    def step(self, heat: float, fading: float) -> np.ndarray | None:
        """The innovations' covariance before it, unless the filter diverged."""
        try:
            covariance, gradient = self._streams.advance(self.params)
        except (FilterDiverged, np.linalg.LinAlgError) as error:
            if self._retreats == _MAX_RETREATS:
                raise FilterDiverged("the filtered states overflowed") from error
            self.params, self._retreats = self._sound, self._retreats + 1
            self._streams.restart_gain()
            return None
        self._sound, self.params = self.params, dict(self.params)
        rate = _RATE * float(heat) / 2**self._retreats
        for name, momentum in self._momentum.items():
            momentum[...] = _MOMENTUM * momentum + gradient[name]
            direction, value = _MOMENTUM * momentum + gradient[name], self.params[name]
            direction /= np.linalg.norm(direction) + 1e-30
            if name == "W":
                value = value - rate * (self._unit * orthogonalised(direction) + self._decay * value)
                self.params[name] = value - float(fading) * (self._forbidden * value)
            else:
                self.params[name] = value - rate * self._unit * direction
        return covariance


def orthogonalised(matrix: np.ndarray) -> np.ndarray:
    """Push singular values of at most 1 toward 1, so that weak directions move as far as strong ones."""
    for _ in range(4):  # a Newton-Schulz iteration with the steep coefficients of the Muon optimiser
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


@np.errstate(all="ignore")
def search(
    start: Arrays, free: Arrays, streams: Streams, n_measured: int, limit: int | None, manner: Manner
) -> Arrays:
    """Walk until the loss has stopped falling, close the mask, and end with steps that shrink to nothing."""
    walk, limit = _Walk(start, free, streams, manner.decay), limit or _MAX_STEPS
    best, stale, streams.blur = np.inf, 0, manner.blur
    for _ in range(limit // _ROUND):
        covariances = [walk.step(1, manner.fading) for _ in range(_ROUND)]
        loss = loss_of([covariance for covariance in covariances if covariance is not None])
        best, stale = (loss, 0) if loss < best - _TOLERANCE * n_measured else (best, stale + 1)
        if stale == _PATIENCE:
            break
    n_steps = min(_COOLING, limit)
    for share in np.linspace(0, 1, n_steps):
        streams.blur = manner.blur ** (1 - share)
        walk.step(1, manner.fading * max(1, _CLOSING / manner.fading) ** share)
    for heat in np.linspace(1, 0, n_steps, endpoint=False):
        walk.step(heat, 1)
    return {name: np.where(free[name], walk.params[name], value) for name, value in start.items()}
