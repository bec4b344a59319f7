"""Fitting the full model, and bringing it to the scans' units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meginv.estimation.monitor import Monitor
from meginv.estimation.parametrisation import System
from meginv.estimation.riccati import symmetric
from meginv.estimation.threads import Mapper, meanwhile
from meginv.fitting.assembly import Result, halves
from meginv.fitting.convention import scale_states
from meginv.fitting.evidence.observed import Observed
from meginv.fitting.evidence.record import scan_fields
from meginv.fitting.free_run import judge_free_run, start_free_run
from meginv.fitting.full.coordinates import Coordinates, Model, rhythms
from meginv.fitting.full.likelihood.objective import SpectralObjective
from meginv.fitting.full.quality import judge
from meginv.fitting.full.rounds import SETTLED, State, fit_in_rounds
from meginv.fitting.full.start import make_start
from meginv.fitting.full.trust import trust_in
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import background_fields
from meginv.fitting.visibility import visible_projector
from meginv.model.delays import spectral_radius
from meginv.model.interface import Arrays
from meginv.model.measurement import Measurement
from meginv.storage.scan import Scan


def fit_full(
    scans: Sequence[Scan],
    observed: Sequence[Observed],
    settings: FitSettings,
    monitor: Monitor,
    mapper: Mapper,
) -> Result:
    """Raises `FilterDiverged`."""
    start, sfreq = make_start(scans, observed, settings), scans[0].sfreq
    state = fit_in_rounds(start, observed, settings.seed, settings.iterations, monitor, mapper)
    coordinates = start.coordinates
    values, model, network = SpectralObjective(coordinates, observed, state.reference).model(state.vector)
    unit = start.user_unit or float(np.exp(np.log(model.params["s"][: coordinates.n]).mean()))

    colourings = [np.linalg.inv(seen.whitener) for seen in observed]
    H = [colouring @ sensors.H for colouring, sensors in zip(colourings, model.sensors, strict=True)]
    R = [
        symmetric(colouring @ sensors.R @ colouring.T)
        for colouring, sensors in zip(colourings, model.sensors, strict=True)
    ]
    system = scale_states(System(model.params, model.Q, H, R), unit)
    delays = model.lags if model.lags.any() else None

    free_states = start_free_run(system, delays, observed[0], mapper)
    judged, per_scan = [], []
    for k, (scan, seen, sensors) in enumerate(zip(scans, observed, model.sensors, strict=True)):
        judged.append(judge(network, model.Q, sensors, seen, sfreq, mapper))
        stated = scan.H * coordinates.leadfields[k].unit * np.exp(values[f"sizes{k}"][2]) / unit
        background = replace(sensors.background, root=colourings[k] @ sensors.background.root)
        fields = scan_fields(scan, seen, stated, judged[k].filter_gain) | background_fields(background)
        per_scan.append(fields | coordinates.leadfields[k].learned(values[f"parts{k}"], values[f"motion{k}"]))
        if not k:
            measurement = Measurement(system.H[0], system.R[0], background, fields["filter_gain"])
    growth = meanwhile(mapper, lambda: spectral_radius(model.params, model.slope, model.lags))
    of_free_run, spectra = judge_free_run(free_states(), measurement, observed[0], sfreq)

    n_samples = sum(seen.n_samples for seen in observed)
    uncertainty, well_determined, share = _trust(coordinates, state, model, scans, unit, n_samples)
    radius = growth()
    scores = {name: np.mean([part.quality[name] for part in judged]) for name in judged[0].quality}
    return Result(
        system=system,
        slope=model.slope / unit,
        states=state.reference.states * unit,
        losses=state.losses,
        converged=state.stop_reason == SETTLED,
        n_samples=n_samples,
        quality={name: float(value) for name, value in (scores | of_free_run).items()}
        | {
            "model": "full",
            "start": "earlier fit" if settings.start else "generic",
            "stop_reason": state.stop_reason,
            "spectral_radius": radius,
            "stable": radius < 1,
            "share_from_data": share,
            "misfit": state.priors.connections.misfit,
            "conduction_speed": None
            if delays is None
            else coordinates.speed(values) * sfreq / coordinates.rate,
        },
        diagnostics=judged[0].diagnostics | spectra,
        delays=delays,
        per_scan=per_scan,
        uncertainty=uncertainty,
        well_determined=well_determined,
        prior=_prior_means(coordinates, state, unit / model.slope[: coordinates.n], sfreq),
    )


def _prior_means(coordinates: Coordinates, state: State, to_weights: np.ndarray, sfreq: float) -> Arrays:
    """What the fit would hold without its data, but for the overall size of each field."""
    centre = coordinates.layout.split(state.priors.centre)["regions"]
    level = (coordinates.layout.split(state.vector)["regions"] - centre).mean(1, keepdims=True)
    frequency, damping = np.multiply(rhythms(centre + level), sfreq / (2 * np.pi))
    weights = np.vstack(list(state.priors.connections.without_data()[0])) * to_weights
    return halves(weights) | {"frequency": frequency, "damping": damping}


def _trust(
    coordinates: Coordinates, state: State, model: Model, scans: Sequence[Scan], unit: float, n_samples: float
) -> tuple[Arrays, Arrays, float | None]:
    assert state.variances is not None
    values, n = coordinates.layout.split(state.vector), coordinates.n
    projector = visible_projector([scan.H for scan in scans])
    weights, seconds = coordinates.weights(values), n_samples / len(scans) / scans[0].sfreq
    trust = trust_in(
        weights, values["regions"], state.variances, state.priors.connections, projector, seconds
    )
    # To first order, a region's excitation of its own p sets the rate of its loop, and that of r the angle.
    sd = trust.weights + np.vstack([np.diag(trust.rate), np.diag(trust.angle / coordinates.balance)])
    uncertainty = halves(sd * ~coordinates.held["W"] * unit / model.slope[:n])
    to_hertz = scans[0].sfreq / (2 * np.pi)
    uncertainty |= {"frequency": trust.angle * to_hertz, "damping": trust.rate * to_hertz}
    return uncertainty, halves(trust.well_determined), trust.share_from_data
