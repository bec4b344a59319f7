"""The fast path's loss over many windows, as a function of one vector of coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper
from meginv.estimation.time_domain.parametrisation import Layout, Parametrisation
from meginv.estimation.time_domain.shared_filter import SharedFilter
from meginv.estimation.time_domain.windows import Windows
from meginv.model.aligned import keep_freed_memory
from meginv.model.interface import cast

Chunk = tuple[int, Windows]  # windows, and the recording that they come from

N_REFERENCE_STATES = 512  # enough for each mean slope to a few per cent


@dataclass
class Evaluation:
    loss: float
    n_scored: int
    gradient: np.ndarray
    noise: np.ndarray  # a row per independent contrast between chunks, scaled to the noise of one sample
    states: np.ndarray  # a sample of the filtered states
    covariances: dict[int, np.ndarray]  # the steady P of each recording


class Objective:
    """Chunks are filtered apart and summed in order, so the result does not depend on `mapper`'s threads."""

    def __init__(self, parametrisation: Parametrisation, reference: np.ndarray, mapper: Mapper = map) -> None:
        self.parametrisation = parametrisation
        self.layout = Layout({name: block.start for name, block in parametrisation.blocks.items()})
        self.reference = reference
        self.guesses: dict[int, np.ndarray] = {}
        self.mapper = mapper
        keep_freed_memory()

    @np.errstate(all="ignore")
    def __call__(self, vector: np.ndarray, chunks: Sequence[Chunk], backward: bool = True) -> Evaluation:
        values = self.layout.split(vector)
        system = self.parametrisation.system(values)
        dynamics = self.parametrisation.model(cast(system.params, self.reference.dtype))
        filters = {
            k: SharedFilter(dynamics, system.H[k], system.Q, system.R[k], self.reference, self.guesses.get(k))
            for k in sorted({recording for recording, _ in chunks})
        }

        @np.errstate(all="ignore")
        def run(chunk: Chunk) -> tuple[float, np.ndarray, np.ndarray]:
            recording, windows = chunk
            done = filters[recording].run(windows, backward, -(-N_REFERENCE_STATES // len(chunks)))
            gradient = self.parametrisation.pull_back(values, recording, done.gradient) if backward else {}
            return done.loss, self.layout.join(gradient), done.states

        losses, gradients, states = zip(*self.mapper(run, chunks), strict=True)
        counts = np.array([windows.n_scored for _, windows in chunks])
        gradient = sum(gradients[1:], gradients[0])
        if not (np.isfinite(losses).all() and np.isfinite(gradient).all()):
            raise FilterDiverged("the loss or its gradient overflowed")
        return Evaluation(
            sum(losses),
            int(counts.sum()),
            gradient,
            _contrasts(gradients, counts),
            np.vstack(states),
            {k: shared.steady.predicted for k, shared in filters.items()},
        )

    def with_reference(self, states: np.ndarray, vector: np.ndarray, chunks: Sequence[Chunk]) -> Evaluation:
        """Evaluate, averaging the Jacobian over `states` from now on, unless that leaves no stable filter."""
        previous, self.reference = self.reference, states
        try:
            return self(vector, chunks)
        except FilterDiverged:
            self.reference = previous
            return self(vector, chunks)


def _contrasts(gradients: Sequence[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Each chunk against the mean of those before it, which leaves only independent noise."""
    rows = np.empty((len(gradients) - 1, len(gradients[0])), np.float32)
    total, n_total = gradients[0], counts[0]
    for row, gradient, count in zip(rows, gradients[1:], counts[1:], strict=True):
        row[:] = (gradient - total * (count / n_total)) / np.sqrt(count * (1 + count / n_total))
        total, n_total = total + gradient, n_total + count
    return rows
