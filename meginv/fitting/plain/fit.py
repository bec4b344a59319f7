"""Fitting the plain model by either recipe, and bringing it to the scans' units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meginv.estimation.monitor import Monitor
from meginv.estimation.riccati import symmetric
from meginv.estimation.threads import Mapper, meanwhile
from meginv.estimation.time_domain.fast_recipe import fit_fast
from meginv.estimation.time_domain.paper_recipe import PaperSettings, fit_paper
from meginv.estimation.time_domain.parametrisation import Estimate, System
from meginv.estimation.time_domain.windows import count_samples
from meginv.fitting.assembly import Result, halves, scan_fields
from meginv.fitting.checks import visible_projector
from meginv.fitting.plain.parametrisation import EIParametrisation, activation_size
from meginv.fitting.plain.quality import Rivals, assess, connection_uncertainty, rhythm_uncertainty, rivals_of
from meginv.fitting.plain.start import Start, make_start, pair_kinds
from meginv.fitting.plain.units import (
    Standardised,
    as_recorded,
    clean,
    conventional_factors,
    scale_states,
    settle_signs,
    standardise,
    state_signs,
)
from meginv.fitting.settings import FitSettings
from meginv.model.ei_network import EINetwork
from meginv.model.loops import mean_slope
from meginv.model.model import Model
from meginv.spectra.observed import Observed
from meginv.storage.scan import Scan

PAPER_LIMITS = {"decay": (1e-3, 1 - 1e-3), "s": (1e-3, np.inf)}  # keep tau above 1, and gains positive


def fit_as_published(
    scans: Sequence[Scan], settings: FitSettings, monitor: Monitor, mapper: Mapper
) -> Result:
    """Fit the scans as they were recorded, by the paper's recipe. Raises `FilterDiverged`."""
    units = [standardise(scan, as_recorded(scan)) for scan in scans]
    start = make_start(scans, units, settings)
    estimate = fit_paper(
        EINetwork,
        start.system,
        [part.data for part in units],
        PaperSettings(settings.iterations or PaperSettings.iterations),
        held=start.held,
        limits=PAPER_LIMITS,
        seed=settings.seed,
        monitor=monitor,
        mapper=mapper,
    )
    return _result(estimate, start, units, list(map(rivals_of, units)), scans[0].sfreq, mapper)[0]


def fit_plain(
    scans: Sequence[Scan],
    observed: Sequence[Observed],
    settings: FitSettings,
    monitor: Monitor,
    mapper: Mapper,
) -> Result:
    """Fit the cleaned scans by the fast recipe, with uncertainties. Raises `FilterDiverged`."""
    units, gains, sfreq = [], [], scans[0].sfreq
    for scan, seen in zip(scans, observed, strict=True):
        data, gain = clean(seen)
        units.append(standardise(scan, data, mapper))
        gains.append(gain)
    rivals = meanwhile(mapper, lambda: list(map(rivals_of, units)))
    start = make_start(scans, units, settings)
    mask = None if settings.mask is None else np.asarray(settings.mask, bool)
    parametrisation = EIParametrisation(
        start.system, start.held, mask, pair_kinds(scans[0], settings), start.name == "linear"
    )
    estimate, descent = fit_fast(
        parametrisation,
        [part.data for part in units],
        seed=settings.seed,
        max_iterations=settings.iterations,
        good_start=start.name != "generic",
        monitor=monitor,
        mapper=mapper,
    )
    result, factors = _result(estimate, start, units, rivals(), sfreq, mapper)

    params, projector = estimate.system.params, visible_projector([scan.H for scan in scans])
    size = activation_size(params["s"][: len(projector)])
    errors = connection_uncertainty(descent, params["W"] * size, start.held["W"], projector)
    per_sample = rhythm_uncertainty(parametrisation, descent, estimate.states)
    frequency, damping = per_sample * sfreq / (2 * np.pi)
    return replace(
        result,
        n_samples=sum(seen.n_samples for seen in observed),
        quality=result.quality | {"model": "plain", "share_from_data": errors.share_from_data},
        per_scan=list(map(scan_fields, scans, observed, result.H, gains)),
        uncertainty=halves(errors.sd * factors[:, None] / size)
        | {"frequency": frequency, "damping": damping},
        well_determined=halves(errors.well_determined),
    )


def _result(
    estimate: Estimate,
    start: Start,
    units: Sequence[Standardised],
    rivals: Sequence[Rivals],
    sfreq: float,
    mapper: Mapper,
) -> tuple[Result, np.ndarray]:
    """Judge an estimate and bring it to the scans' units. Also give the factor that scaled each state."""
    system, history = estimate.system, estimate.history
    assessment = assess(system, estimate.states, units, rivals, sfreq, mapper)
    slope = mean_slope(system.params, estimate.states.astype(float))
    H = [part.colouring @ H for part, H in zip(units, system.H, strict=True)]
    R = [symmetric(part.colouring @ R @ part.colouring.T) for part, R in zip(units, system.R, strict=True)]
    system = System(system.params, system.Q, H, R)
    states = estimate.states
    if start.user_unit is None:
        states, system = states * state_signs(system), settle_signs(system)
        factors = conventional_factors(system)
    else:
        factors = np.full(len(slope), start.user_unit)
    checks = {
        "heldout_iteration": np.array(history.heldout_iteration),
        "heldout_loss": np.array(history.heldout_loss),
    }
    system = scale_states(system, factors)
    result = Result(
        model=Model(system.params, slope / factors, system.Q),
        H=system.H,
        R=system.R,
        states=states * factors,
        losses=history.loss,
        converged=estimate.converged,
        n_samples=sum(count_samples([part.data.training, part.data.held_out]) for part in units),
        quality=assessment.quality
        | {"model": "paper", "start": start.name, "stop_reason": estimate.stop_reason},
        diagnostics=assessment.diagnostics | (checks if history.heldout_loss else {}),
    )
    return result, factors
