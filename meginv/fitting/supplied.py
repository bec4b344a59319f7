"""Putting what the user knows (a mask, distances, noise, an earlier fit) into the start of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meginv.errors import InputError
from meginv.estimation.parametrisation import System
from meginv.fitting.convention import scale_states, settle_signs
from meginv.fitting.settings import FitSettings
from meginv.fitting.start import generic_start
from meginv.fitting.units import Standardised
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.model.known_networks import simulate_states
from meginv.storage.fit import Fit, parameter_shapes
from meginv.storage.scan import Scan

_N_DISTANCE_BANDS = 8


@dataclass
class Start:
    system: System  # in standardised units
    held: Arrays  # see `EIParametrisation`
    user_unit: float | None  # of the states, if held values tie the result to the user's own scale


def check_compatible(scans: Sequence[Scan], settings: FitSettings) -> None:
    first, n = scans[0], len(scans[0].regions)
    others: list[tuple[str, Scan | Fit]] = [(f"scan {other.scan!r}", other) for other in scans[1:]]
    if settings.start is not None:
        others.append(("the fit to start from", settings.start))
    for name, other in others:
        if other.regions != first.regions:
            raise InputError(
                f"{name} has other regions, or another order, than scan {first.scan!r}. "
                "Use one atlas for both."
            )
        if not np.isclose(other.sfreq, first.sfreq):
            raise InputError(
                f"{name} is at {other.sfreq:g} Hz and scan {first.scan!r} at {first.sfreq:g} Hz, but the "
                "model's parameters are per sample. Preprocess both at one sampling rate."
            )
    if len({scan.subject for scan in scans}) > 1:
        raise InputError(
            "A joint fit is one person's model, but these scans are of several subjects. "
            "Fit each subject apart."
        )
    if len(scans) > 1 and len({scan.fingerprint() for scan in scans}) < len(scans):
        raise InputError("Two of the scans hold the same data, which would count twice. Give each scan once.")
    if settings.mask is not None and np.shape(settings.mask) != (n, n):
        raise InputError(
            f"The mask has shape {np.shape(settings.mask)}, but the scan has {n} regions. "
            f"Give {n} x {n} values."
        )
    if settings.distance_prior and first.positions is None:
        raise InputError(
            "The distance prior needs `positions`, which this scan lacks. "
            "Make the scan with `meginv preprocess`."
        )
    if "Q" in settings.fixed and first.Q is None and settings.start is None:
        raise InputError(
            "There is no `Q` to hold fixed. Store one in the scan file, or give an earlier fit to start from."
        )


def pair_kinds(scan: Scan, settings: FitSettings) -> np.ndarray:
    """Pairs of regions that share a prior: all of them, or those about equally far apart."""
    n = len(scan.regions)
    if not settings.distance_prior or scan.positions is None:
        return np.zeros((n, n), int)
    distances = np.linalg.norm(scan.positions[:, None] - scan.positions, axis=2)
    # Bands are narrower at short range, where the chance of a connection changes fastest.
    edges = np.quantile(distances, np.linspace(0, 1, _N_DISTANCE_BANDS + 1)[1:-1] ** 2)
    return np.searchsorted(edges, distances)


def make_start(scans: Sequence[Scan], units: Sequence[Standardised], settings: FitSettings) -> Start:
    scan, first, earlier, fixed = scans[0], units[0], settings.start, set(settings.fixed)
    system, unit = generic_start(units, masked=settings.mask is not None), first.state_unit
    if earlier is not None:
        unit = _state_unit_of(earlier, scan, first)
        given = System(stack_populations(earlier.params), earlier.Q, [], [])
        given = scale_states(settle_signs(given), 1 / unit)
        system = replace(system, params=given.params, Q=given.Q)
        if factor_between(earlier.H, scan.H) is not None:
            whitener = np.linalg.inv(first.colouring)
            system.R[0] = whitener @ earlier.R @ whitener.T
        _require_reachable(given.params, fixed)

    # The paper takes the noise as known.
    as_given = fixed | ({"Q"} if settings.recipe == "paper" else set())
    if "Q" in as_given and scan.Q is not None:
        system.Q = scan.Q / first.state_unit**2
        unit = unit if fixed - {"Q", "R"} else first.state_unit
    if "R" in fixed:
        system.R = [part.R for part in units]
        if min(np.linalg.eigvalsh(R)[0] for R in system.R) <= 0:
            raise InputError("`R` is singular, so it cannot be held fixed. Let the fit learn it.")
    if np.diag(system.Q).min() <= 0:
        raise InputError("`Q` gives some state no noise. Give every state a positive variance.")

    n = len(scan.regions)
    marks = {name: np.full(shape, 1.0 + (name in fixed)) for name, shape in parameter_shapes(n).items()}
    held = {name: value != 1 for name, value in stack_populations(marks).items()}
    if settings.mask is not None:
        absent = np.tile(~(np.asarray(settings.mask, bool) | np.eye(n, dtype=bool)), (2, 1))
        if (system.params["W"] * absent * held["W"]).any():
            raise InputError(
                "The weights to hold fixed include connections that the mask forbids. "
                "Leave out one of the two."
            )
        system.params["W"] = system.params["W"] * ~absent
        held["W"] |= absent
    held |= {name: np.array(True) for name in fixed & {"Q", "R"}}
    return Start(system, held, unit if fixed - {"R"} else None)


def _require_reachable(params: Arrays, fixed: set[str]) -> None:
    if not params["s"].all():
        raise InputError("The fit to start from has a gain `s` of zero. Start from another fit.")
    for name, decay in zip(("tau_p", "tau_r"), np.split(params["decay"], 2), strict=True):
        if name in fixed and np.abs(decay).max() > 1:
            raise InputError(f"A `{name}` below 1 makes a state grow without limit. Do not hold it fixed.")


def factor_between(a: np.ndarray, b: np.ndarray) -> float | None:
    """The number that turns b into a, if there is one."""
    if a.shape != b.shape:
        return None
    factor = float(np.vdot(a, b) / np.vdot(b, b))
    return factor if factor > 0 and np.linalg.norm(a - factor * b) < 1e-5 * np.linalg.norm(a) else None


def _state_unit_of(fit: Fit, scan: Scan, standardised: Standardised) -> float:
    """The size, in the fit's own units, of one standardised unit of the scan's states."""
    factor = factor_between(fit.H, scan.H)
    if factor is not None:
        return standardised.state_unit / factor
    # Each H is known only up to a factor, so match the model's innovations to those of the new scan.
    n, H = len(fit.regions), standardised.H
    p = simulate_states(fit.params, fit.Q, 20, 200, seed=0)[..., :n]
    m, moments = len(H), standardised.moments
    steps = 2 * np.trace(moments[:m, :m] - moments[:m, m : 2 * m])
    return float(np.sqrt(((np.diff(p, axis=1) @ H.T) ** 2).sum(2).mean() / steps))
