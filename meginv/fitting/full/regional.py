"""Each region's rhythms and spectrum, and how sure they are.

Sensors cannot say how much of what they see is the regions' and how much a background's that looks alike. So
the model gives each spectrum's shape and how it differs between regions, but its level is set by the data:
the median minimum-norm source gets the power that it has in the recording.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meginv.estimation.spectral.curvature import posterior_covariance
from meginv.estimation.spectral.problem import Problem
from meginv.estimation.spectral.projection import Doubts, Projection
from meginv.fitting.activity import band_frequencies, covered_bands, who_leads
from meginv.fitting.full.connections import widen_sources
from meginv.fitting.full.filter_stage import Nonlinear
from meginv.fitting.full.scans import WhitenedScan
from meginv.fitting.full.stages import Fitting
from meginv.fitting.full.without_a_model import minimum_norm_measures
from meginv.measures import BANDS, in_own_units, scales_with_power
from meginv.model import priors
from meginv.model.interface import Arrays
from meginv.model.model import Model
from meginv.model.sources import RHYTHMS, SOURCES, Row, rhythm_of, source_spectra
from meginv.storage.conditions import Activity

_FINITE_DIFFERENCE = 1e-5
_SPECTRUM_STEP = 0.5  # Hz, of the stored spectrum
# What the intervals allow for; a template's folds are that far off.
_DOUBTS = Doubts(1.0, 0.1, priors.MOVEMENT_SD)


@dataclass(frozen=True, eq=False)
class Level:
    """What one scan shows of the regions' power: the spectra of its minimum-norm sources, bin by bin."""

    frequencies: np.ndarray
    power: np.ndarray  # (n_bins, n)
    resolution: np.ndarray  # (n, n): how much of each region's power reaches each source
    weight: float

    @classmethod
    def of(cls, one: WhitenedScan, spectra: np.ndarray, weight: float) -> "Level":
        """Measure it from cross-spectra in the scan's bins."""
        filters, power = one.minimum_norm(spectra)
        resolution = np.sum((one.seen.patterns @ filters.T) ** 2, axis=1).T / one.to_physical**2
        return cls(one.bins.frequencies, power, resolution, weight)


class RegionalSpectra:
    """Gives what a fit reports of the regions, for the whole fit or for one condition."""

    def __init__(self, fitting: Fitting, model: Model) -> None:
        self._problem, n_parts = fitting.problem, fitting.scans[0].seen.patterns.shape[1]
        # The parts' power beside their mean's.
        self._within = priors.PARTS_INCOHERENCE * (n_parts - 1) / n_parts
        edges = np.array([[one.bins.usable.low, one.bins.usable.high] for one in fitting.scans])
        low, high = edges[:, 0].min(), edges[:, 1].max()
        self._bands = covered_bands(low, high)
        self.frequencies = (
            np.arange(np.ceil(low / _SPECTRUM_STEP), np.floor(high / _SPECTRUM_STEP) + 1) * _SPECTRUM_STEP
        )
        self._grids = {name: band_frequencies(name, self._problem.sfreq) for name in self._bands}
        # The network was fitted at the middles of the bands. Between them it may have a sharp mode.
        fitted = max((one.seen.frequencies for one in fitting.scans), key=np.ptp)
        reach = np.abs(model.transfer(2 * np.pi * fitted / self._problem.sfreq)) ** 2
        self._reach = np.tensordot(_interpolation(self.frequencies, fitted), reach, 1)

    def _own(self, rows: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        return source_spectra(rows, frequencies, self._problem.sfreq, self._problem.peak)[0]

    def _by_source(self, rows: np.ndarray) -> np.ndarray:
        """Give the mean spectrum of a region's parts. What a region receives counts under its source."""
        own = self._own(rows, self.frequencies)
        return (self._reach @ own.transpose(1, 2, 0)).transpose(2, 0, 1) + self._within * own

    def activity(self, rows: np.ndarray, model: Model, level: np.ndarray) -> Activity:
        """Give the measures of the regions that these rows describe. `level` is a log factor by frequency."""
        sfreq, f = self._problem.sfreq, self.frequencies
        parts = self._by_source(rows) * 2 / sfreq * np.exp(level)[:, None]
        rhythm = _shapes(rows) | _shares(parts)
        for name, grid in self._grids.items():
            rhythm[f"{name}_power"] = _interpolation(grid, f).mean(0) @ parts.sum(0)
        spectrum = dict(zip(SOURCES, parts, strict=True)) | {"total": parts.sum(0), "frequencies": f}
        return Activity(rhythm=rhythm, spectrum=spectrum, **who_leads(model, sfreq, ["alpha", *self._bands]))

    def level(self, rows: np.ndarray, levels: Sequence[Level]) -> np.ndarray:
        """Give the log factor, smooth over frequency, that brings each band's power to the data's."""
        power = self._by_source(rows).sum(0) / (1 + self._within)
        f = self.frequencies
        edges = [BANDS[name] for name in self._bands] or [tuple(self.frequencies[[0, -1]])]
        between, logs = _interpolation(f, np.mean(edges, axis=1)), np.zeros(len(edges))
        for _ in range(4):
            errors = np.zeros((2, len(edges)))
            for one, (k, (low, high)) in ((one, band) for one in levels for band in enumerate(edges)):
                if (inside := (one.frequencies >= low) & (one.frequencies <= high)).any():
                    ours = _interpolation(one.frequencies[inside], f).mean(0) * np.exp(between @ logs) @ power
                    ratios = one.power[inside].mean(0) / (one.resolution @ ours + 1e-300)
                    errors[:, k] += one.weight * np.array([np.log(ratios[one.resolution.any(1)]).mean(), 1])
            logs += errors[0] / errors[1].clip(1e-300)
        return between @ logs

    def slopes(self, rows: np.ndarray) -> Arrays:
        """Give each measure's slope by each row, without inputs. Powers and shares are logarithms."""

        def measured(rows: np.ndarray) -> Arrays:
            logged = _shares(self._own(rows, self.frequencies))
            logged |= {
                f"{name}_power": self._own(rows, grid).sum(0).mean(0) for name, grid in self._grids.items()
            }
            return _shapes(rows) | {name: np.log(value + 1e-300) for name, value in logged.items()}

        before = measured(rows)
        after = [measured(rows + _FINITE_DIFFERENCE * row[:, None]) for row in np.eye(len(rows))]
        return {
            name: np.array([one[name] - value for one in after]) / _FINITE_DIFFERENCE
            for name, value in before.items()
        }


def _interpolation(wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
    return np.array([np.interp(wanted, given, row) for row in np.eye(len(given))]).T


def _shapes(rows: np.ndarray) -> Arrays:
    """Give each rhythm's frequency and damping in Hz, and the floor's exponent and knee."""
    measures = {"aperiodic_exponent": rows[Row.EXPONENT], "aperiodic_knee": np.exp(rows[Row.KNEE])}
    for k, name in enumerate(RHYTHMS):
        prefix = f"{name}_" * (k > 0)
        measures[f"{prefix}frequency"], measures[f"{prefix}damping"], _ = rhythm_of(rows, k)
    return measures


def _shares(parts: np.ndarray) -> Arrays:
    return {f"{name}_share": own.sum(0) / parts.sum((0, 1)) for name, own in zip(SOURCES, parts, strict=True)}


def row_covariances(problem: Problem, information: np.ndarray, unresolved: float = 0.0) -> np.ndarray:
    """Give the posterior covariance of each region's rows, shape (n_rows, n_rows, n).

    `unresolved` is the share of a map's prior variance that its modes leave out.
    """
    variances = problem.variances("sources")
    rows, modes = np.nonzero(variances > 0)
    covariance = posterior_covariance(information, variances[rows, modes])
    maps, members = problem.modes[:, modes], rows == np.arange(len(Row))[:, None]
    result = np.array([members @ (covariance[:, own] @ maps[:, own].T * maps.T) for own in members])
    regional = variances[:, 1:].sum(1) / len(problem.modes) / (1 - unresolved)
    return result + np.diag(unresolved * regional)[..., None]


def deviations(slopes: Arrays, covariances: np.ndarray) -> Arrays:
    """Give each measure's standard deviation, on the scale of its `slopes`."""
    return {
        name: np.sqrt(np.einsum("ai,abi,bi->i", own, covariances, own).clip(0))
        for name, own in slopes.items()
    }


def as_uncertainty(sds: Arrays, rhythm: Arrays) -> Arrays:
    """Bring `deviations` to the units of `rhythm`. Those of powers and shares are of their logarithms."""
    return {name: sd * (rhythm[name] if scales_with_power(name) else 1) for name, sd in sds.items()}


def doubt_of_rows(fitting: Fitting) -> np.ndarray:
    """Give `row_covariances` for a head and backgrounds in doubt, and priors as wide as the data ask."""
    problem = fitting.unconnected
    information = np.sum([Projection(problem, k, _DOUBTS).information for k in range(len(fitting.scans))], 0)
    learned = replace(problem, priors=dict(problem.priors))
    for _ in range(2):
        widen_sources(learned, information, problem.variances("sources"))
    return row_covariances(learned, information, fitting.anatomy.unresolved)


def regional_activity(
    fitting: Fitting, spectra: RegionalSpectra, model: Model, covariances: np.ndarray
) -> Activity:
    """Summarise each region's rhythms, with the standard errors that its rows' `covariances` give."""
    problem, rows, scans = fitting.unconnected, fitting.problem.rows(), list(enumerate(fitting.scans))
    levels = [Level.of(one, one.bins.spectra, one.bins.n_samples) for _, one in scans]
    activity = spectra.activity(rows, model, level := spectra.level(rows, levels))
    sds = deviations(spectra.slopes(rows), covariances)
    # The truth lies between the model's own level and the data's, which counts the background in.
    apart, of_coherence = level - 2 * np.log(fitting.scans[0].to_physical), _doubt_of_coherence(problem)
    for band, edges in BANDS.items():
        if (name := f"{band}_power") in sds:
            of_level = np.interp(np.mean(edges), spectra.frequencies, apart) / np.sqrt(12)
            sds[name] = np.sqrt(sds[name] ** 2 + of_coherence**2 + of_level**2)
    activity.uncertainty = as_uncertainty(sds, activity.rhythm)
    each = [minimum_norm_measures(one, one.bins.spectra) for _, one in scans]
    shared, weights = sorted(set.intersection(*map(set, each))), [one.weight for one in levels]
    activity.minimum_norm = in_own_units(
        {k: np.average([own[k] for own in each], 0, weights) for k in shared}
    )
    return activity


def _doubt_of_coherence(problem: Problem) -> np.ndarray:
    """Give the doubt of log power, if a region's parts may be anything from coherent to independent.

    The sensors see independent parts less well than coherent ones, and cannot tell that from weaker ones.
    """
    sizes, n_parts = np.sum((patterns := problem.scans[0].patterns) ** 2, axis=2), patterns.shape[1]
    if_independent = sizes[:, 0] / n_parts + sizes[:, 1:].sum(1) / priors.PARTS_INCOHERENCE
    return np.abs(np.log((if_independent + 1e-30) / (sizes[:, 0] + 1e-30))) / np.sqrt(12)


def add_harmonic_share(activity: Activity, fitting: Fitting, model: Model, found: Nonlinear) -> None:
    """Add the share of each region's beta power that is its alpha's harmonic: zero unless one was found."""
    if "beta_power" not in activity.rhythm:
        return
    angles = 2 * np.pi * band_frequencies("beta", fitting.problem.sfreq) / fitting.problem.sfreq
    mean, variance = found.harmonic.power()
    unit = model.unit_harmonic(angles).mean(0) / model.own_power(angles).mean(0)
    share = (unit * mean * found.values["harmonic"].any()).clip(max=1)
    error = (
        unit**2 * (variance + (mean * _doubt_of_coherence(fitting.problem)) ** 2) + (unit * mean - share) ** 2
    )
    activity.rhythm["harmonic_share"] = share
    activity.uncertainty["harmonic_share"] = np.sqrt(error).clip(max=1)
