"""The extended Kalman filter's prediction errors, and how they enter the likelihood of `spectral`.

The filter runs the nonlinear network in time with a steady gain K, and gives innovations z. Were the network
linear, y would be E z at each frequency, with

    E = I + H (zI - F)^-1 F K

So E z is the data less what the filter predicts from the bend of tanh, and its cross-spectrum takes the place
of the data's. The background, the delays and the filters then act on the innovations through S. For a linear
network K cancels, so it need not be differentiated.
"""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.fixed_gain import FixedGainPass
from meginv.estimation.riccati import FilterDiverged, steady_state
from meginv.fitting.evidence.bands import Bands
from meginv.fitting.evidence.pieces import Pieces
from meginv.fitting.full.likelihood.response import LinearNetwork, Response, adjoint_of
from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays


@dataclass
class Gain:
    K: np.ndarray
    variances: np.ndarray  # of the error in each filtered state


def steady_gain(F: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray) -> Gain:
    """Where an unstable mode is hidden from the sensors, that of a slightly more damped network."""
    for damping in 1, 0.98, 0.9, 0.5:
        try:
            steady = steady_state(damping * F, H, Q, R)
        except FilterDiverged:
            continue
        return Gain(steady.gain, np.diag(steady.filtered).clip(0))
    raise FilterDiverged("no steady filter exists for the network")


def blur(s: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The factor on s and c with which tanh gives its own mean over a Gaussian error in the state."""
    return (1 + np.pi / 2 * s * s * variances) ** -0.5


class Colouring:
    """E at some angles, for a network without delays."""

    def __init__(self, network: LinearNetwork, H: np.ndarray, K: np.ndarray, angles: np.ndarray) -> None:
        self._response = response = Response.of(network, angles)
        dtype, n = response.u.dtype, network.n
        self._z, self._H, self._K_r = (
            np.exp(1j * angles)[:, None, None].astype(dtype),
            H.astype(dtype),
            K[n:].astype(dtype),
        )
        self._p = response.inverse @ (K[:n].astype(dtype) + response.u[..., None] * self._K_r)
        self._predicted = self._z * self._p - K[:n].astype(dtype)
        self.E = np.eye(len(H)) + self._H @ self._predicted

    def pull_back(self, adjoint: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """The loss changes by 2 Re <adjoint, dE>. Gives the gradient of the network, and that of H."""
        adjoint = adjoint.conj().astype(self._H.dtype)
        weighted = self._z * ((self._H @ self._response.inverse).mT @ adjoint)
        network = self._response.pull_back(weighted @ self._p.mT, (weighted * self._K_r).sum(2))
        return network, 2 * (adjoint @ self._predicted.mT).real.sum(0, dtype=float)


def filter_pieces(network: EINetwork, H: np.ndarray, K: np.ndarray, pieces: Pieces) -> FixedGainPass:
    return FixedGainPass(network, H, K, np.ascontiguousarray(pieces.y.transpose(1, 2, 0)))


def innovation_products(
    done: FixedGainPass, pieces: Pieces, bands: Bands, weights: np.ndarray | None
) -> tuple[np.ndarray, Arrays]:
    """`Bands.products` of the innovations, and the gradient of sum(trace(weights @ products)), if asked."""
    spectrum = pieces.transform(done.innovations.transpose(2, 0, 1))
    products = bands.products(spectrum)
    if not np.isfinite(products).all():
        raise FilterDiverged("the filtered states overflowed")
    if weights is None:
        return products, {}
    adjoint = np.zeros_like(spectrum)
    for (first, last), weight in zip(bands.bounds, weights, strict=True):
        adjoint[first:last] = spectrum[first:last] @ (weight.T / (last - first)).astype(spectrum.dtype)
    return products, done.pull_back(np.ascontiguousarray(pieces.pull_back(adjoint).transpose(1, 2, 0)))


def coloured(E: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    return E @ spectra @ adjoint_of(E)
