"""The same loss from the extended Kalman filter's prediction errors, which the last rounds minimise."""

from dataclasses import dataclass, replace

import numpy as np

from meginv.estimation.riccati import FilterDiverged
from meginv.fitting.evidence.bands import Bands, make_bands
from meginv.fitting.evidence.filling import fill_bands
from meginv.fitting.evidence.pieces import Pieces
from meginv.fitting.full.coordinates import Model
from meginv.fitting.full.likelihood import extended
from meginv.fitting.full.likelihood.objective import BANDS_AT_ONCE, SpectralObjective, groups_of
from meginv.fitting.full.likelihood.response import LinearNetwork, adjoint_of
from meginv.fitting.full.likelihood.spectral import Prediction
from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays, accumulate, cast

_PIECES_AT_ONCE = 80
_N_REFERENCE_STATES = 512  # enough for each mean slope to a few per cent


@dataclass
class _Filtered:
    """What stays fixed for one scan while a `FilterObjective` lasts."""

    pieces: Pieces
    bands: Bands  # the usable ones, then the filled ones
    filled_precision: np.ndarray
    K: np.ndarray


class FilterObjective(SpectralObjective):
    """The extended filter's loss with the gain of the model at `vector`.

    A filter in time cannot skip a band. If its errors there did not count, it could lower those in the usable
    band by moving them there. So unusable bands are filled with noise, which is scored against the fixed
    spectra that it was drawn from, and so tells the linear part of the model nothing.
    """

    def __init__(self, linear: SpectralObjective, vector: np.ndarray, seed: int) -> None:
        super().__init__(linear.coordinates, linear.observed, linear.reference, linear.mapper)
        _, model, network = self.model(vector)
        prepared = [self._prepare(model, network, k, seed) for k in range(len(self.observed))]
        self._scans = [scan for scan, _ in prepared]
        self.reference = replace(
            self.reference, variances=np.mean([errors for _, errors in prepared], axis=0)
        )
        self.reference = replace(self.reference, states=self._filtered_states(self.model(vector)[1]))

    def _prepare(
        self, model: Model, network: LinearNetwork, k: int, seed: int
    ) -> tuple[_Filtered, np.ndarray]:
        scan, sensors, rng = self.observed[k], model.sensors[k], np.random.default_rng([seed, k])
        pieces = scan.training
        usable = scan.usable.holds(pieces.frequencies)
        empty = make_bands(pieces, ~usable)
        spectra = Prediction(network, model.Q, sensors, empty.angles).S.real
        # Beyond the data the model may be anything, so the noise is no louder than the nearest usable band.
        spectra *= (
            np.einsum("fii->f", scan.nearest_spectra(empty.angles)) / np.einsum("fii->f", spectra)
        ).clip(max=1)[:, None, None]
        bands = Bands(
            *(np.concatenate([getattr(part, name) for part in (scan.bands, empty)]) for name in vars(empty))
        )

        # To this filter the background is white, and as strong as it is at the network's own rhythm.
        rhythm = np.median(np.sqrt(np.abs(network.inhibition * np.diag(network.W[network.n :]))))
        G = sensors.background.factors(np.clip([rhythm], *sensors.edges))[0][0]
        gain = extended.steady_gain(
            network.jacobian(), sensors.H, model.Q, sensors.R + (G @ adjoint_of(G)).real
        )
        filled = fill_bands(pieces, empty, spectra, usable, rng)
        return _Filtered(filled, bands, np.linalg.inv(spectra), gain.K), gain.variances

    def _filtered_states(self, model: Model) -> np.ndarray:
        dynamics, states = EINetwork(cast(model.blurred, self.dtype)), []
        for scan, sensors in zip(self._scans, model.sensors, strict=True):
            pieces = scan.pieces[:16]
            columns, steps = np.nonzero(pieces.tapers > 0.9)
            picks = np.linspace(0, len(steps) - 1, _N_REFERENCE_STATES // len(self._scans)).astype(int)
            with np.errstate(all="ignore"):
                done = extended.filter_pieces(dynamics, sensors.H, scan.K, pieces)
            states.append(done.states[steps[picks] + 1, :, columns[picks]].astype(float))
        if not all(np.isfinite(part).all() for part in states):
            raise FilterDiverged("the filtered states overflowed")
        return np.vstack(states)

    def _loss(self, model: Model, network: LinearNetwork) -> tuple[float, Arrays, list[Arrays]]:
        prompt = LinearNetwork(model.params, model.slope, 0 * model.lags, self.dtype)
        loss, shared, of_prompt, in_time, own = 0.0, Arrays(), Arrays(), Arrays(), []
        for k in range(len(self._scans)):
            part, of_sensors = self._scan_loss(model, network, prompt, k, (shared, of_prompt, in_time))
            loss += part
            own.append(of_sensors)
        shared |= network.pull_back(shared)
        accumulate(shared, prompt.pull_back(of_prompt))
        accumulate(shared, in_time)
        return loss, shared, own

    def _scan_loss(
        self,
        model: Model,
        network: LinearNetwork,
        prompt: LinearNetwork,
        k: int,
        totals: tuple[Arrays, Arrays, Arrays],
    ) -> tuple[float, Arrays]:
        """Adds to the gradients of the network, of the one without delays, and of the filter in time."""
        scan, sensors, n_usable = self._scans[k], model.sensors[k], len(self.observed[k].bands)
        dynamics, counts = EINetwork(cast(model.blurred, self.dtype)), self.n_samples[k] * scan.bands.shares
        groups = [*groups_of(n_usable, BANDS_AT_ONCE), slice(n_usable, None)]

        @np.errstate(all="ignore")
        def predict(rows: slice) -> tuple[Prediction | None, extended.Colouring]:
            angles = scan.bands.angles[rows]
            prediction = Prediction(network, model.Q, sensors, angles) if rows.stop else None
            return prediction, extended.Colouring(prompt, sensors.H, scan.K, angles)

        predicted = list(self.mapper(predict, groups))
        E = np.concatenate([colouring.E for _, colouring in predicted])
        precision = np.concatenate(
            [scan.filled_precision if part is None else part.precision for part, _ in predicted]
        )
        weighted = counts[:, None, None] * precision @ E
        weights = adjoint_of(E) @ weighted / self.n_samples[k]

        @np.errstate(all="ignore")
        def run(rows: slice) -> tuple[np.ndarray, Arrays]:
            done = extended.filter_pieces(dynamics, sensors.H, scan.K, scan.pieces[rows])
            return extended.innovation_products(done, scan.pieces[rows], scan.bands, weights)

        innovations, own = np.zeros_like(weights), Arrays()
        for products, gradient in self.mapper(run, groups_of(len(scan.pieces), _PIECES_AT_ONCE)):
            innovations += products / self.n_samples[k]
            accumulate(own, {"H": gradient.pop("H").astype(float)})
            accumulate(totals[2], cast(gradient, float))

        @np.errstate(all="ignore")
        def pull_back(index: int) -> tuple[float, Arrays, Arrays, Arrays]:
            rows, (prediction, colouring) = groups[index], predicted[index]
            C = extended.coloured(E[rows], innovations[rows])
            # Over all frequencies log det E sums to zero, if F is stable. Taking it off again cancels the
            # error of sampling sharp resonances at the bands' centres, and the reward for an unstable F.
            volume = -2 * float(counts[rows] @ np.linalg.slogdet(E[rows].astype(complex))[1])
            of_volume = counts[rows, None, None] * adjoint_of(np.linalg.inv(E[rows]))
            of_prompt, H = colouring.pull_back(weighted[rows] @ innovations[rows] - of_volume)
            if prediction is None:
                excess = np.einsum("fij,fji->f", precision[rows], C).real - len(H)
                return volume + float(counts[rows] @ excess), {}, of_prompt, {"H": H}
            of_network, of_sensors = prediction.pull_back(C, counts[rows])
            of_sensors["H"] += H
            return volume + float(counts[rows] @ prediction.losses(C)), of_network, of_prompt, of_sensors

        loss = 0.0
        for part, *gradients in self.mapper(pull_back, range(len(groups))):
            loss += part
            for total, gradient in zip((*totals[:2], own), gradients, strict=True):
                accumulate(total, gradient)
        return loss, own

    def _bend_information(self, vector: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """A change of `bend` changes each step of the network, as a white input would."""

        def steps(change: np.ndarray) -> np.ndarray:
            moved = vector + self.coordinates.layout.join({"bend": change})
            return EINetwork(self.model(moved)[1].blurred).step(self.reference.states)[0]

        changes = np.array([(steps(step) - steps(-step)) / 0.02 for step in 0.01 * np.eye(4)])
        return np.tensordot(changes @ inputs, changes, ((1, 2), (1, 2))) / changes.shape[1]
