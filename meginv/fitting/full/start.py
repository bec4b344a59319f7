"""Where the default fit begins: unconnected regions with one rhythm, beside a power-law background."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from meginv.errors import InputError
from meginv.estimation.parametrisation import System
from meginv.fitting.convention import scale_states, settle_signs
from meginv.fitting.evidence.observed import Observed
from meginv.fitting.full.background_pattern import as_coordinates, to_regions
from meginv.fitting.full.coordinates import Coordinates, Reference, rhythm_coordinates, rhythms
from meginv.fitting.full.head_error import LeadField, without_removed_patterns
from meginv.fitting.full.likelihood.spectral import N_ROLL_OFF, Sensors
from meginv.fitting.full.priors.anatomy import anatomy_of
from meginv.fitting.full.priors.connections import first_chances
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import fitted_scans
from meginv.fitting.supplied import factor_between, held_entries, require_usable
from meginv.model.background import Background
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.model.known_networks import simulate_states
from meginv.model.rhythm import angle_and_rate, mean_slope, own_loops
from meginv.storage.scan import Scan

_ALPHA = 10.0  # Hz; where the spectrum shows no rhythm, regions begin with the commonest
_PULL_TO_ALPHA, _MOST_PULL = 2.0, 1.0  # in squared relative residuals, which any clear peak outweighs
_BACKGROUND_CORNERS = np.array([3.0, 8, 20, 50, 125])  # Hz, of the running means in `Background`
_LEAST_FIRST_DAMPING = 0.3  # times the frequency, so that each region can still find its own peak
_BACKGROUND_SHARE, _MOST_SENSOR_SHARE = 0.5, 0.3  # of the power at first, so that every part has a gradient
FAINT_BEND = 0.2  # the gain times the size of the states, at which tanh is nearly straight
_FIRST_LEAKS = 0.5, -0.5  # so that p excites itself and r inhibits itself
_FIRST_SLOWNESS = -0.3  # 7 m/s, typical of myelinated fibres between regions


@dataclass
class Start:
    coordinates: Coordinates
    reference: Reference
    user_unit: float | None  # of the states, if held values tie the result to the user's own scale
    units_known: bool  # the first scan's H defines the scale of the states
    group: Arrays  # the `distribution` of a group's prior, or nothing


def make_start(scans: Sequence[Scan], observed: Sequence[Observed], settings: FitSettings) -> Start:
    """States begin at about unit size."""
    scan, n, fixed = scans[0], len(scans[0].regions), set(settings.fixed)
    anatomy = anatomy_of(scan.regions, scan.positions)
    angle, rate = _common_rhythm(observed[0])
    drive = np.sqrt(-np.expm1(-2 * rate))
    start = {
        "regions": np.outer(
            [*rhythm_coordinates(np.array(angle), np.array(rate)), np.log(drive)], np.ones(n)
        ),
        "asymmetry": np.zeros(1),
        "r_drive": np.zeros(1),
        "kernel": np.r_[0, np.full(len(anatomy.drive_kernels) - 1, -1.5)],
        "slowness": np.array([_FIRST_SLOWNESS]),
        "coupling": np.zeros(2),
        "bend": np.r_[0, 0, _FIRST_LEAKS],
    }
    group = {} if settings.prior is None else settings.prior.distribution
    if group:  # only its pattern, since the data show the common level well
        start["regions"] += group["local"] - group["local"].mean(1, keepdims=True)
    matrices = {"weights": np.zeros((2 * n, n))}
    given = {"W": np.zeros((2 * n, n)), "s": np.full(2 * n, FAINT_BEND), "Q": np.eye(2 * n)}
    given |= {name: np.zeros(2 * n) for name in ("J", "decay", "c")}
    states, balance = np.outer(ndtri(np.arange(0.5, 16) / 16), np.ones(2 * n)), np.ones(n)
    units = [
        _state_unit(*pair, drive**2 * _resonance(pair[1].bands.angles, angle, rate))
        for pair in zip(scans, observed, strict=True)
    ]
    unit = units[0]
    if (earlier := settings.start) is not None:
        system = settle_signs(System(stack_populations(earlier.params), earlier.Q, [], []))
        require_usable(system.params, system.Q, fixed)
        states = simulate_states(earlier.params, earlier.Q, 8, 64, 0, earlier.delays).reshape(-1, 2 * n)
        unit = float(np.sqrt(np.mean(states[:, :n] ** 2)))
        system, states = scale_states(system, 1 / unit), states / unit
        if (factor := factor_between(fitted_scans(earlier)[0].stated_H, scan.H)) is not None:
            units[0] = unit * factor
        given = system.params | {"Q": system.Q}
        balance = _take_over(system, mean_slope(system.params, states), start, matrices)

    sensors, leadfields = [], []
    for k, (part, seen) in enumerate(zip(scans, observed, strict=True)):
        leadfields.append(LeadField.of(part, seen.whitener, units[k]))
        sensors.append(_first_sensors(part, seen, leadfields[-1].stated, "R" in fixed))
        m, background = len(part.H), sensors[-1].background
        start[f"parts{k}"], start[f"motion{k}"] = (
            np.zeros((len(leadfields[-1].parts), n)),
            np.zeros(len(leadfields[-1].motion)),
        )
        start[f"sizes{k}"], start[f"roll_off{k}"] = np.r_[0, 0, 0, background.exponent], np.zeros(N_ROLL_OFF)
        matrices |= {f"error{k}": np.zeros((m, n)), f"terms{k}": np.zeros((m, m * len(background.terms)))}
        if group:
            rotation = to_regions(part.H, seen.whitener)
            matrices[f"terms{k}"] = as_coordinates(group["background"], rotation, len(background.terms))
    if "Q" in fixed and scan.Q is not None:
        given["Q"] = scan.Q / unit**2
        require_usable(given, given["Q"], fixed)
    held = held_entries(given, settings) | {name: np.array(name in fixed) for name in ("Q", "R")}
    matrices["weights"] *= ~held["W"]
    pattern = first_chances(anatomy, ~held["W"]) * angle
    coordinates = Coordinates(
        start | matrices, anatomy, observed[0].rate, leadfields, sensors, given, held, pattern, balance
    )
    reference = Reference(states, np.zeros(2 * n))
    return Start(coordinates, reference, unit if fixed - {"R"} else None, earlier is None, group)


def _take_over(earlier: System, slope: np.ndarray, start: Arrays, matrices: Arrays) -> np.ndarray:
    """Put an earlier fit's network into the coordinates, as far as they reach, and return its balance."""
    n, sd = earlier.params["W"].shape[1], np.sqrt(np.diag(earlier.Q)).reshape(2, -1)
    start["regions"] = np.vstack([rhythm_coordinates(*angle_and_rate(earlier.params, slope)), np.log(sd[0])])
    start["r_drive"][0] = np.log(sd[1] / sd[0]).mean()
    matrices["weights"] = earlier.params["W"] * slope[:n] * ~np.tile(np.eye(n, dtype=bool), (2, 1))
    kept_p, inhibition, excitation, kept_r = own_loops(earlier.params, slope)
    angle, rate = rhythms(start["regions"])
    start["asymmetry"][0] = np.median(
        np.arcsinh((kept_p - kept_r) / 2 / (np.exp(-rate) * np.sin(angle)))
    ).clip(-1, 1)
    leaks = -np.log(earlier.params["decay"].clip(1e-3, 1 - 1e-4)).reshape(2, n)
    start["bend"][2:] = np.median(np.log(leaks / (rate + angle**2 / 2)), axis=1)
    inhibition, excitation = np.abs([inhibition, excitation]) + 1e-6
    return np.sqrt(inhibition / excitation).clip(0.1, 10)


def _resonance(angles: np.ndarray, angle: float, rate: float) -> np.ndarray:
    """The spectrum of p in a loop with unit noise."""
    z, pole = np.exp(1j * angles), np.exp(1j * angle - rate)
    return (np.abs(z - pole) ** -2 + np.abs(z - pole.conjugate()) ** -2) / 2


def _common_rhythm(seen: Observed) -> tuple[float, float]:
    """The angle and rate of the one peak that, with power laws, best gives the data's total power."""
    angles, alpha, colouring = seen.bands.angles, 2 * np.pi * _ALPHA / seen.rate, np.linalg.inv(seen.whitener)
    power = np.tensordot(seen.spectra.real, colouring.T @ colouring, 2)

    def misfit(candidate: tuple[float, float]) -> float:
        shapes = np.c_[_resonance(angles, *candidate), angles[:, None] ** np.array([0.0, -1, -2])]
        shapes /= power[:, None]
        pull = min(_PULL_TO_ALPHA * np.log(candidate[0] / alpha) ** 2, _MOST_PULL)
        return nnls(shapes / shapes.max(0), np.ones(len(power)))[1] ** 2 + pull

    candidates = np.geomspace(1.5 * angles[0], min(angles[-1], 1.5), 30)
    angle, rate = min(
        ((angle, share * angle) for angle in candidates for share in (0.1, 0.2, 0.4, 0.8)), key=misfit
    )
    return angle, max(rate, _LEAST_FIRST_DAMPING * angle)


def _largest_share(seen: Observed, covariance: np.ndarray, spectrum: np.ndarray | float = 1.0) -> float:
    """Of the data in any band, for activity with this covariance and spectrum, as a mean over patterns."""
    m = len(covariance)
    doubt = (
        (m / (seen.bands.shares * seen.n_samples)).clip(0, 1) ** 2
        * np.einsum("fii->f", seen.spectra.real)
        / m
    )
    shares = np.einsum(
        "fii->f", np.linalg.solve(seen.spectra.real + doubt[:, None, None] * np.eye(m), covariance)
    )
    return float(np.max(spectrum * shares)) / m


def _state_unit(scan: Scan, seen: Observed, spectrum: np.ndarray) -> float:
    """The size of the scan's states with which the network accounts for the data near its peak."""
    H = without_removed_patterns(scan.H, seen.whitener) @ scan.H
    if not H.any():
        raise InputError("`H` is zero, so no region reaches the data. Check the lead field.")
    return _largest_share(seen, H @ H.T, spectrum) ** -0.5


def _first_sensors(scan: Scan, seen: Observed, H: np.ndarray, holds_R: bool) -> Sensors:
    m, R, angles = len(H), seen.whitener @ scan.R @ seen.whitener.T, seen.bands.angles
    values, vectors = np.linalg.eigh(R)
    if holds_R and values[0] <= 0:
        raise InputError("`R` is singular, so it cannot be held fixed. Let the fit learn it.")
    if not holds_R:
        R = vectors * np.maximum(values, 1e-3 * values.mean() or 1e-3) @ vectors.T
        share = _largest_share(seen, R)
        R *= np.clip(share, 1e-3, _MOST_SENSOR_SHARE) / share

    reference = 2 * np.pi * _ALPHA / seen.rate
    slope, level = np.polyfit(
        np.log(angles / reference), np.log(np.einsum("fii->f", seen.spectra.real) / m), 1
    )
    corners = 2 * np.pi * _BACKGROUND_CORNERS / seen.rate
    poles = np.exp(-corners[corners < max(1.6 * angles[-1], 1.01 * corners[0])])
    terms = np.concatenate([np.eye(m)[None], np.zeros((len(poles), m, m))])
    root = np.sqrt(_BACKGROUND_SHARE * np.exp(level)) * np.eye(m)
    return Sensors(
        H, R, Background(root, terms, poles, -slope, reference), angles[[0, -1]], np.zeros(N_ROLL_OFF)
    )
