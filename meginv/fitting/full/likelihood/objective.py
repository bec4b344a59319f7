"""The loss and its gradient as functions of one vector of coordinates.

Work is cut into fixed groups of bands and of pieces, whose results are summed in order, so that no number
depends on the count of threads.
"""

from collections.abc import Sequence

import numpy as np

from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper
from meginv.fitting.evidence.observed import Observed
from meginv.fitting.full.coordinates import Coordinates, Model, Reference
from meginv.fitting.full.likelihood.information import exact_information, exact_names, matrix_information
from meginv.fitting.full.likelihood.response import LinearNetwork
from meginv.fitting.full.likelihood.spectral import Prediction
from meginv.model.aligned import keep_freed_memory
from meginv.model.interface import Arrays, accumulate

BANDS_AT_ONCE = 10


def groups_of(n_items: int, most: int) -> list[slice]:
    """An even number of even groups, unless there are very few items."""
    edges = np.linspace(0, n_items, 1 + (2 * -(-n_items // (2 * most)) if 4 * n_items > most else 1)).astype(
        int
    )
    return list(map(slice, edges[:-1], edges[1:]))


class SpectralObjective:
    """The filter's loss for the linearised network, which needs only the data's cross-spectra."""

    def __init__(
        self,
        coordinates: Coordinates,
        observed: Sequence[Observed],
        reference: Reference,
        mapper: Mapper = map,
    ) -> None:
        self.coordinates, self.observed, self.reference, self.mapper = (
            coordinates,
            observed,
            reference,
            mapper,
        )
        self.n_samples = [float(scan.training.weights.sum()) for scan in observed]
        self.dtype = observed[0].training.y.dtype.type
        keep_freed_memory()

    def model(self, vector: np.ndarray) -> tuple[Arrays, Model, LinearNetwork]:
        values = self.coordinates.layout.split(vector)
        model = self.coordinates.model(values, self.reference)
        return values, model, LinearNetwork(model.params, model.slope, model.lags, self.dtype)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Raises `FilterDiverged` where the model is not finite."""
        if not np.isfinite(vector).all():
            raise FilterDiverged("a step overflowed")
        try:
            with np.errstate(all="ignore"):
                values, model, network = self.model(vector)
                loss, shared, own = self._loss(model, network)
                gradient = self.coordinates.pull_back(values, self.reference, model, shared, own)
        except np.linalg.LinAlgError as error:
            raise FilterDiverged("a cross-spectrum is no longer positive definite") from error
        if not (np.isfinite(loss) and np.isfinite(gradient).all()):
            raise FilterDiverged("the loss or its gradient overflowed")
        return loss, gradient

    def _loss(self, model: Model, network: LinearNetwork) -> tuple[float, Arrays, list[Arrays]]:
        @np.errstate(all="ignore")
        def run(task: tuple[int, slice]) -> tuple[float, Arrays, Arrays]:
            k, rows = task
            bands, C = self.observed[k].bands[rows], self.observed[k].spectra[rows]
            prediction, counts = (
                Prediction(network, model.Q, model.sensors[k], bands.angles),
                self.n_samples[k] * bands.shares,
            )
            return float(counts @ prediction.losses(C)), *prediction.pull_back(C, counts)

        tasks, loss, shared = self._band_tasks(), 0.0, Arrays()
        own = [Arrays() for _ in self.observed]
        for (k, _), (part, of_network, of_sensors) in zip(tasks, self.mapper(run, tasks), strict=True):
            loss += part
            accumulate(shared, of_network)
            accumulate(own[k], of_sensors)
        return loss, shared | network.pull_back(shared), own

    def _band_tasks(self) -> list[tuple[int, slice]]:
        return [
            (k, rows)
            for k, scan in enumerate(self.observed)
            for rows in groups_of(len(scan.bands), BANDS_AT_ONCE)
        ]

    def information(self, vector: np.ndarray, n_exact: int) -> Arrays:
        """The terms of `matrix_information`, and "exact" for the first `n_exact` coordinates."""
        (values, model, network), coordinates = self.model(vector), self.coordinates
        slices = coordinates.layout.slices

        def run(task: tuple[int, slice]) -> tuple[Arrays, np.ndarray]:
            k, rows = task
            bands, spectra = self.observed[k].bands[rows], self.observed[k].spectra[rows]
            counts = self.n_samples[k] * bands.shares
            prediction = Prediction(network, model.Q, model.sensors[k], bands.angles)
            terms = matrix_information(coordinates, values, k, prediction, spectra, counts)
            return terms, exact_information(coordinates, values, network, k, prediction, counts)

        tasks, total, exact = self._band_tasks(), Arrays(), np.zeros((n_exact, n_exact))
        for (k, _), (terms, part) in zip(tasks, self.mapper(run, tasks), strict=True):
            indices = np.r_[tuple(slices[name] for name in exact_names(k))]
            exact[np.ix_(indices, indices)] += part
            accumulate(total, terms)
        exact[slices["bend"], slices["bend"]] = self._bend_information(vector, total["inputs"])
        return total | {"exact": exact}

    def _bend_information(self, vector: np.ndarray, inputs: np.ndarray) -> np.ndarray | float:
        return 0.0
