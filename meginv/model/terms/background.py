"""What reaches the sensors and is no region's: eyes, muscle, sensor noise, and what the lead field misses.

    S += shape(f) L L'

The parameters are the real matrix L. Each shape is fixed and has no resonance, so the background can take any
spatial pattern, but neither a rhythm nor a lag. The prior on L makes each further pattern costly and a large
one hardly more so: the regions keep all that they can account for, and a blink or a muscle is still taken
whole.
"""

import numpy as np

from meginv.model.terms.term import PullBack, Setting, Spectra, Term

_LEVELS_OFF = 0.2  # Hz
_LARGE = 0.3  # the amplitude beyond which a pattern costs little more; the data's is about 1
LEAST_NOISE = 1e-4  # keeps S invertible in single precision


class Background(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros((len(setting.H),) * 2), 0.035 * setting.prior_scale

    def shape(self, frequencies: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def covariance(self, value: np.ndarray) -> np.ndarray:
        return value @ value.T

    def start(self) -> np.ndarray:
        return 0.2 * np.eye(len(self.centre))

    def penalty(self, value: np.ndarray) -> tuple[float, np.ndarray]:
        inner = np.eye(len(value)) + value.T @ value / _LARGE**2
        size = 2 * np.log(np.diag(np.linalg.cholesky(inner))).sum()
        return float(size * _LARGE**2 / self.sd**2 / 2), np.linalg.solve(inner, value.T).T / self.sd**2

    def spectrum(self, angles: np.ndarray, spectra: Spectra) -> np.ndarray:
        return self.shape(angles * self.setting.sfreq / (2 * np.pi))

    def _shape_at(self, spectra: Spectra) -> np.ndarray:
        return self.spectrum(spectra.angles, spectra).astype(spectra.H.dtype)

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        shape = self._shape_at(spectra)
        spectra.S = spectra.S + shape[:, None, None] * self.covariance(value).astype(shape.dtype)
        return lambda adjoint: 2 * np.tensordot(shape, adjoint.S.real, 1) @ value

    def factors(self, value: np.ndarray, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
        shape = self._shape_at(spectra)
        return np.eye(len(value), dtype=shape.dtype), shape[:, None, None] * value.astype(shape.dtype)


class SensorNoise(Background):
    def shape(self, frequencies: np.ndarray) -> np.ndarray:
        return np.ones(len(frequencies))

    def covariance(self, value: np.ndarray) -> np.ndarray:
        return value @ value.T + LEAST_NOISE * np.eye(len(value))


class EyesAndDrift(Background):
    def shape(self, frequencies: np.ndarray) -> np.ndarray:
        return (frequencies.clip(_LEVELS_OFF) / 10) ** -2.5


class Blinks(Background):
    def shape(self, frequencies: np.ndarray) -> np.ndarray:
        return (2 / (1 + (frequencies / 7) ** 2)) ** 4


class PinkNoise(Background):
    def shape(self, frequencies: np.ndarray) -> np.ndarray:
        return 10 / frequencies.clip(_LEVELS_OFF)

    def spectrum(self, angles: np.ndarray, spectra: Spectra) -> np.ndarray:
        return super().spectrum(angles, spectra) ** spectra.exponent

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        of_value = super().apply(value, spectra)

        def pull_back(adjoint: Spectra) -> np.ndarray:
            shape, by_shape = self._shape_at(spectra), np.tensordot(adjoint.S.real, self.covariance(value), 2)
            adjoint.exponent = float(by_shape @ (shape * np.log(shape))) / spectra.exponent
            return of_value(adjoint)

        return pull_back


class PinkExponent(Term):
    """Frees the exponent of `PinkNoise`, for a model whose regions have no aperiodic floor."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre, self.sd = np.zeros(1), 0.3

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        spectra.exponent = float(np.exp(value[0]))
        return lambda adjoint: np.array([adjoint.exponent * spectra.exponent])


class Muscle(Background):
    """Of the jaw and neck, which rises through the beta band and stays high."""

    def shape(self, frequencies: np.ndarray) -> np.ndarray:
        return frequencies**4 / (frequencies**4 + 25.0**4)


class SlowMuscle(Muscle):
    """Of the forehead, which falls again. All its poles are real, so it is broader than any resonance."""

    def shape(self, frequencies: np.ndarray) -> np.ndarray:
        squares = (frequencies / 18) ** 2
        return 4 * squares**2 / (1 + squares) ** 3
