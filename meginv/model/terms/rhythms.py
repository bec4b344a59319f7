"""A rhythm is a loop of an excitatory population p and an inhibitory one r, driven by noise and by inputs:

    (p, r)' = [[kept_p, -inhibition], [excitation, kept_r]] (p, r) + input + noise

Its eigenvalue is exp(2 pi (i frequency - damping) / sfreq). The rows of its parameters are the logarithms of
the frequency, the damping and the height of the peak. Limits keep each rhythm to its own band, so that no
region can be spent on another rhythm's peak.
"""

from typing import ClassVar

import numpy as np

from meginv.model.rhythm import loop_responses, loop_with
from meginv.model.terms.source import Field, Source, log_field

_NOISE_IN_P = 0.03  # over that in r. With little, the peak's flanks fall as steeply as recordings show


class Rhythm(Source):
    frequency: ClassVar[Field]
    damping: ClassVar[Field]
    below_the_data: ClassVar[float] = 1.0  # where the log height begins
    takes_input: ClassVar[bool] = True

    def fields(self) -> list[Field]:
        height = self.level(np.exp(self.frequency.centre)) - self.below_the_data
        return [self.frequency, self.damping, Field(height, 2.0, 0.35)]

    def loop(self, rows: np.ndarray) -> np.ndarray:
        """Rows kept_p, inhibition, excitation and kept_r."""
        return loop_with(*2 * np.pi * np.exp(rows[:2]) / self.setting.sfreq)

    def noise(self, rows: np.ndarray) -> np.ndarray:
        """Its variance in p and in r."""
        in_p, rate = self._noise_in_p(rows), 2 * np.pi * np.exp(rows[1]) / self.setting.sfreq
        in_r = np.exp(rows[2]) * 4 * np.expm1(-rate) ** 2 / (1 + in_p)
        return np.array([in_p * in_r, in_r])

    def _noise_in_p(self, rows: np.ndarray) -> np.ndarray | float:
        return _NOISE_IN_P

    def measures(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"frequency": np.exp(rows[0]), "damping": np.exp(rows[1])}

    def power(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray:
        responses = loop_responses(self.loop(rows), angles)
        return ((responses.real**2 + responses.imag**2) * self.noise(rows)[:, None]).sum(0)

    def response(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray | None:
        return loop_responses(self.loop(rows), angles) if self.takes_input else None


class Alpha(Rhythm):
    """The main loop, which a fit stores under the paper's names."""

    name = "alpha"
    frequency = log_field(10, 0.014, 0.042, (7, 14))
    damping = log_field(1.5, 0.035, 0.14, (0.4, 4))
    below_the_data = 0.5

    def start(self) -> np.ndarray:
        """At the band that stands highest above a power law, since a narrow peak draws little from afar."""
        frequencies, start = self.setting.frequencies, self.centre.copy()
        logs, total = np.log(frequencies), np.log(np.einsum("fii->f", self.setting.data.real))
        excess = total - np.polyval(np.polyfit(logs, total, 1), logs) - (logs - self.frequency.centre) ** 2
        low, high = self.frequency.limits
        if (inside := (logs > low + 0.05) & (logs < high - 0.05)).any():
            start[0] += self.unbounded(0 * start + logs[inside][excess[inside].argmax()])[0] - start[0].mean()
        return start


class Beta(Rhythm):
    name = "beta"
    frequency = log_field(20, 0.0085, 0.057, (14, 32))
    damping = log_field(4, 0.02, 0.1, (1.5, 8))


class Theta(Rhythm):
    name = "theta"
    frequency = log_field(5.5, 0.007, 0.028, (3.5, 7.5))
    damping = log_field(1.3, 0.014, 0.07, (0.7, 2.5))
    below_the_data = 2.0
    takes_input = False  # eye movements lag each other in this band


class OnlyRhythm(Rhythm):
    """The paper's loop: one rhythm, at any frequency. A fourth row is the log of p's noise over r's."""

    name = "alpha"

    def fields(self) -> list[Field]:
        frequencies = self.setting.frequencies
        low, high = frequencies[0] / 4, min(2 * frequencies[-1], 0.49 * self.setting.sfreq)
        peak = self._common_peak()
        return [
            log_field(peak, 0.5, 0.2, (low, high)),
            log_field(0.35 * peak, 0.5, 0.25, (0.2, 3 * high)),
            Field(self.level(peak), 2.0, 0.5),
            Field(0.0, 1.0, 0.0),
        ]

    def _common_peak(self) -> float:
        """Where the power per octave is largest, among the bands that are not at an end."""
        frequencies, total = self.setting.frequencies, np.einsum("fii->f", self.setting.data.real)
        return float(frequencies[1 + np.convolve(np.log(total * frequencies), np.ones(3), "valid").argmax()])

    def _noise_in_p(self, rows: np.ndarray) -> np.ndarray | float:
        return np.exp(rows[3])

    def drive(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return loop_responses(self.loop(rows), angles) * np.sqrt(self.noise(rows))[:, None]
