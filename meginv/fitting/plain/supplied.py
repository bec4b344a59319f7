"""Putting what the user knows (a mask, noise, an earlier fit) into the start of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meginv.errors import InputError
from meginv.estimation.time_domain.parametrisation import System
from meginv.fitting.convention import scale_states, settle_signs
from meginv.fitting.plain.start import first_guess, ringing_start
from meginv.fitting.plain.units import Standardised
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import model_of
from meginv.fitting.supplied import factor_between, held_entries, require_usable
from meginv.model.anatomy import distance_bands
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.storage.fit import Fit
from meginv.storage.scan import Scan

_N_DISTANCE_BANDS = 8  # few enough that each has the pairs to learn a prior from


@dataclass
class Start:
    system: System  # in standardised units
    held: Arrays  # True for the entries that keep their value
    user_unit: float | None  # of the states, if held values tie the result to the user's own scale
    name: str


def pair_kinds(scan: Scan, settings: FitSettings) -> np.ndarray:
    """Pairs of regions that share a prior: all of them, or those about equally far apart."""
    n = len(scan.regions)
    if not settings.distance_prior or scan.positions is None:
        return np.zeros((n, n), int)
    distances = np.linalg.norm(scan.positions[:, None] - scan.positions, axis=2)
    return distance_bands(distances, _N_DISTANCE_BANDS)


def make_start(scans: Sequence[Scan], units: Sequence[Standardised], settings: FitSettings) -> Start:
    scan, first, earlier, fixed = scans[0], units[0], settings.start, set(settings.fixed)
    is_paper, unit = settings.recipe == "paper", first.state_unit
    system, name = (
        first_guess(units, settings.mask is not None, exact=not is_paper)
        if is_paper or settings.model
        else (ringing_start(units), "generic")
    )
    if earlier is not None:
        unit = _state_unit_of(earlier, scan, first)
        given = System(stack_populations(earlier.params), earlier.Q, [], [])
        given = scale_states(settle_signs(given), 1 / unit)
        system = replace(system, params=given.params, Q=given.Q)
        if factor_between(earlier.H, scan.H) is not None:
            whitener = np.linalg.inv(first.colouring)
            system.R[0] = whitener @ earlier.R @ whitener.T

    if scan.Q is not None and (is_paper or "Q" in fixed):  # the paper takes the noise as known
        system.Q = scan.Q / first.state_unit**2
        unit = unit if fixed - {"Q", "R"} else first.state_unit
    if "R" in fixed:
        system.R = [part.R for part in units]
        if min(np.linalg.eigvalsh(R)[0] for R in system.R) <= 0:
            raise InputError("`R` is singular, so it cannot be held fixed. Let the fit learn it.")
    require_usable(system.params, system.Q, fixed)
    held = held_entries(system.params, settings)
    held |= {key: np.array(True) for key in fixed & {"Q", "R"}}
    return Start(system, held, unit if fixed - {"R"} else None, "earlier fit" if earlier else name)


def _state_unit_of(fit: Fit, scan: Scan, standardised: Standardised) -> float:
    """The size, in the fit's own units, of one standardised unit of the scan's states."""
    factor = factor_between(fit.H, scan.H)
    if factor is not None:
        return standardised.state_unit / factor
    # Each H is known only up to a factor, so match the model's innovations to those of the new scan.
    n, H = len(fit.regions), standardised.H
    p = model_of(fit).run(20, 200, seed=0)[..., :n]
    m, moments = len(H), standardised.moments
    steps = 2 * np.trace(moments[:m, :m] - moments[:m, m : 2 * m])
    return float(np.sqrt(((np.diff(p, axis=1) @ H.T) ** 2).sum(2).mean() / steps))
