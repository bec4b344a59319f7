"""Activity that every region has by itself, with a few numbers per region.

Each number is a value common to all regions plus a field that is alike between nearby regions. A subclass
names its numbers and gives its spectrum; the derivatives are taken here.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from meginv.model.terms.term import PullBack, Setting, Spectra, Term, added

_STEP = 1e-6  # of a finite difference in double precision
_LEAST_VARIANCE = 1e-7


class Field(NamedTuple):
    """One number per region, on the scale on which its prior is normal."""

    centre: float
    common_sd: float
    regional_sd: float
    limits: tuple[float, float] = (-100.0, 100.0)  # approached, and never reached


def log_field(centre: float, common_sd: float, regional_sd: float, limits: tuple[float, float]) -> Field:
    """Of a positive quantity, given in its own units. The deviations are relative."""
    return Field(np.log(centre), common_sd, regional_sd, (np.log(limits[0]), np.log(limits[1])))


class Source(Term):
    """Its parameters have a row for each of `fields`, and a column for each region."""

    scope = "person"
    name: ClassVar[str]

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        fields, anatomy = self.fields(), setting.anatomy
        limits = np.array([field.limits for field in fields])
        self._middle, self._reach = limits.mean(1, keepdims=True), np.diff(limits) / 2
        self.centre = self.unbounded(
            np.outer([field.centre for field in fields], np.ones(setting.H.shape[1]))
        )
        self._common = np.array([field.common_sd**2 for field in fields])
        self.use_variances(np.outer([field.regional_sd**2 for field in fields], anatomy.likeness_shares))

    def fields(self) -> list[Field]:
        raise NotImplementedError

    def power(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The spectrum, shape (n_angles, n_regions), for `rows` within their limits."""
        raise NotImplementedError

    def response(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray | None:
        """To inputs from other regions, if it takes any: see `Spectra`."""
        return None

    def drive(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray | None:
        """To its own noise, if regions may share that: see `Spectra`."""
        return None

    def measures(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """What a fit reports of it."""
        return {}

    def level(self, frequency: float) -> float:
        """The log power with which equally active regions would about account for the data."""
        setting = self.setting
        patterns = np.hstack([setting.H, *setting.parts])
        band, m = np.abs(setting.frequencies - frequency).argmin(), len(patterns)
        data = setting.data[band].real
        doubt = 1e-6 + min(m / setting.counts[band], 1) ** 2  # with few values the data are singular
        data = data + doubt * np.trace(data) / m * np.eye(m)
        return float(-np.log(np.vdot(patterns, np.linalg.solve(data, patterns)) / m))

    def use_variances(self, variances: np.ndarray) -> None:
        """Of each row, in each way in which regions may be alike."""
        self.variances, likeness = variances, self.setting.anatomy.likeness
        covariances = np.tensordot(variances, likeness, 1) + self._common[:, None, None]
        self.precision = np.linalg.inv(covariances + _LEAST_VARIANCE * likeness[0])

    def bounded(self, value: np.ndarray) -> np.ndarray:
        return self._middle + self._reach * np.tanh((value - self._middle) / self._reach)

    def unbounded(self, rows: np.ndarray) -> np.ndarray:
        return self._middle + self._reach * np.arctanh(
            ((rows - self._middle) / self._reach).clip(-0.95, 0.95)
        )

    def penalty(self, value: np.ndarray) -> tuple[float, np.ndarray]:
        pull = (self.precision @ (value - self.centre)[..., None])[..., 0]
        return float(np.vdot(pull, value - self.centre)) / 2, pull

    def power_derivatives(self, value: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """By each row, shape (n_rows, n_angles, n_regions)."""
        power = self.power(self.bounded(value), angles)
        return np.array([self.power(rows, angles) - power for rows in self._nudged(value)]) / _STEP

    def _nudged(self, value: np.ndarray) -> np.ndarray:
        return self.bounded(value + _STEP * np.eye(len(value))[..., None])

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        rows, angles = self.bounded(value), spectra.angles
        power, drive = self.power(rows, angles), self.drive(rows, angles)
        response = self.response(rows, angles) if spectra.coupled else None
        spectra.power = spectra.power + power.astype(spectra.power.dtype)
        if response is not None:
            spectra.response = added(spectra.response, response)
        if drive is not None:
            spectra.drive = drive

        def pull_back(adjoint: Spectra) -> np.ndarray:
            gradient = np.zeros_like(value)
            for row, nudged in zip(gradient, self._nudged(value), strict=True):
                row += ((self.power(nudged, angles) - power) * adjoint.power).sum(0)
                for of, before, by in (
                    (self.response, response, adjoint.response),
                    (self.drive, drive, adjoint.drive),
                ):
                    if before is not None and by is not None:
                        row += ((of(nudged, angles) - before) * by.conj()).real.sum((0, 1))
            return gradient / _STEP

        return pull_back
