"""Each region's aperiodic floor: height ((f^2 + knee^2) / (10^2 + knee^2))^(-exponent / 2), with f in Hz.

The rows of its parameters are the logarithm of the height, and the exponent.
"""

import numpy as np

from meginv.model.terms.source import Field, Source

_KNEE, _REFERENCE = (
    2.0,
    10.0,
)  # Hz; the knee lies at the lowest frequency that is fitted, so cannot be learned


class Aperiodic(Source):
    name = "aperiodic"

    def fields(self) -> list[Field]:
        return [Field(self.level(_REFERENCE) - 1, 2.0, 0.21), Field(1.3, 0.035, 0.1, (0.3, 2.5))]

    def measures(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"exponent": rows[1]}

    def power(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray:
        squares = (angles * self.setting.sfreq / (2 * np.pi)) ** 2 + _KNEE**2
        return np.exp(rows[0] - np.outer(np.log(squares / (_REFERENCE**2 + _KNEE**2)), rows[1] / 2))
