"""Fitting the full model, and bringing it to the scans' units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from meginv.estimation.monitor import Monitor, Progress
from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.likelihood import TermModel
from meginv.estimation.threads import Mapper, meanwhile
from meginv.estimation.time_domain.parametrisation import System
from meginv.fitting.activity import RegionalActivity
from meginv.fitting.assembly import Result, halves
from meginv.fitting.conditions.fit import fit_conditions
from meginv.fitting.conditions.runs import Runs, has_conditions
from meginv.fitting.data.epochs import Epochs
from meginv.fitting.data.observed import Observed, of_rhythms
from meginv.fitting.data.record import scan_fields
from meginv.fitting.free_run import judge_free_run, start_free_run
from meginv.fitting.full.above_the_band import with_the_rest
from meginv.fitting.full.connectome import fibre_lengths
from meginv.fitting.full.quality import Judgement, judge
from meginv.fitting.full.record import how_it_went, rhythm_without_data
from meginv.fitting.full.regional import regional_activity
from meginv.fitting.full.saturation import fit_saturation
from meginv.fitting.full.stages import Report, Stages, fit_spectra
from meginv.fitting.full.stored import measurement_fields
from meginv.fitting.full.supplied import Supplied
from meginv.fitting.full.units import StoredNetwork, stored_network
from meginv.fitting.full.weight_uncertainty import weight_uncertainty
from meginv.fitting.full.whitened_head import WhitenedScan
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import background_of
from meginv.fitting.visibility import visible_projector
from meginv.model.anatomy import anatomy_of
from meginv.model.interface import Arrays
from meginv.model.linearised import LinearNetwork
from meginv.model.measurement import Measurement
from meginv.model.terms.head import Size
from meginv.model.terms.roll_off import RollOff
from meginv.storage.conditions import Blocks, Condition
from meginv.storage.scan import Scan

_USUAL_ROUNDS = 8


def whitened_scans(
    scans: Sequence[Scan], observed: Sequence[Observed], settings: FitSettings
) -> list[WhitenedScan]:
    anatomy = anatomy_of(scans[0].regions, scans[0].positions)
    if settings.lengths is not None:
        anatomy = replace(anatomy, lengths=fibre_lengths(settings.lengths, anatomy.distances))
    pairs = zip(scans, observed, strict=True)
    return [
        WhitenedScan.of(scan, of_rhythms(seen, scan, settings.band is not None), anatomy)
        for scan, seen in pairs
    ]


def reporting_to(monitor: Monitor) -> Report:
    """It offers no state to resume from: the fit takes seconds, and gives the same numbers if begun again."""
    losses = []

    def report(loss: float) -> None:
        losses.append(loss)
        monitor.update(Progress(len(losses), float(1 - np.exp(-len(losses) / _USUAL_ROUNDS)), loss), dict)

    return report


def fit_full(
    runs: Runs,
    observed: Sequence[Observed],
    settings: FitSettings,
    monitor: Monitor,
    mapper: Mapper,
) -> Result:
    """Raises `FilterDiverged`."""
    scans = runs.scans
    whitened, supplied = whitened_scans(scans, observed, settings), Supplied.of(scans[0], settings)
    stages = fit_spectra(whitened, supplied, reporting_to(monitor))[0]
    activations, held_out, moved = fit_saturation(stages, observed)

    model, first, sfreq = stages.model, whitened[0], scans[0].sfreq
    as_stored = partial(stored_network, found=activations, supplied=supplied)
    stored, to_physical = as_stored(model), _stated_unit(stages, 0) * first.to_physical
    network, slope, unit = stored.network, stored.network.slope, stored.unit
    system = System(network.params, network.Q, [], [])
    running = start_free_run(system, network.delays, network.others, first.observed, mapper)
    of_regions = meanwhile(mapper, lambda: _of_regions(stages, runs, as_stored, to_physical))
    seen = [_as_measured(stages, k, network, unit, epochs, mapper) for k, epochs in enumerate(held_out)]
    measurements, per_scan, judged = zip(*seen, strict=True)
    growth = meanwhile(mapper, network.growth)
    of_free_run, spectra = judge_free_run(running(), measurements[0], first.observed, sfreq)
    activity, conditions, blocks = of_regions()
    errors, radius = weight_uncertainty(stages, visible_projector([scan.H for scan in scans])), growth()

    def as_weights(linearised: np.ndarray) -> Arrays:
        return halves(np.vstack(list(linearised)) / slope[: network.n])

    scores = {name: np.mean([part.quality[name] for part in judged]) for name in judged[0].quality}
    quality = {name: float(value) for name, value in (scores | of_free_run).items()} | how_it_went(stages)
    quality |= {"spectral_radius": radius, "stable": radius < 1, "share_from_data": errors.share_from_data}
    H, R = [one.H for one in measurements], [one.R for one in measurements]
    return Result(
        system=System(system.params, system.Q, H, R),
        slope=slope,
        states=activations.states * unit,
        losses=stages.search.losses,
        converged=stages.search.converged,
        n_samples=sum(one.n_samples for one in observed),
        quality=quality | moved,
        diagnostics=judged[0].diagnostics | spectra,
        delays=network.delays,
        per_scan=list(per_scan),
        uncertainty=as_weights(errors.sd),
        well_determined=halves(np.vstack(list(errors.well_determined))),
        prior=as_weights(errors.without_data) | rhythm_without_data(stages, sfreq),
        activity=activity,
        sources=stored.sources,
        conditions=conditions,
        blocks=blocks,
    )


def _of_regions(
    stages: Stages, runs: Runs, as_stored: Callable[[TermModel], StoredNetwork], to_physical: float
) -> tuple[RegionalActivity, dict[str, Condition], Blocks | None]:
    curvature = Curvature(stages.model)
    curvature.use_priors()
    activity = regional_activity(curvature, as_stored(stages.model), runs.scans[0].sfreq, to_physical)
    if not has_conditions(runs.scans):
        return activity, {}, None
    return activity, *fit_conditions(stages, curvature, runs, as_stored, to_physical)


def _stated_unit(stages: Stages, k: int) -> float:
    """Of the model's activity, in the units of scan k's own H."""
    return stages.scans[k].unit * float(np.exp(stages.model.values[stages.model.first(Size, k)][0] / 2))


def _as_measured(
    stages: Stages, k: int, network: LinearNetwork, unit: float, held_out: Epochs, mapper: Mapper
) -> tuple[Measurement, Arrays, Judgement]:
    """How scan k sees the network, what the fit stores of that, and its score on held-out data."""
    model, scan, observed = stages.model, stages.scans[k].scan, stages.scans[k].observed
    H, R, fields = measurement_fields(model, k, stages.scans[k], unit)
    R = scan.R if "R" in stages.supplied.settings.fixed else R
    fields = with_the_rest(fields, network, Measurement(H, R, background_of(fields, network)), observed)
    roll_off, angles = model.first(RollOff, k), np.linspace(0, np.pi, len(observed.training.frequencies))
    measurement = Measurement(
        H, R, background_of(fields, network), roll_off.gain(model.values[roll_off], angles)
    )
    judged = judge(network, measurement, observed, held_out, scan.sfreq, mapper)
    fields |= scan_fields(scan, observed, scan.H * _stated_unit(stages, k) / unit, judged.filter_gain)
    return replace(measurement, filter_gain=fields["filter_gain"]), fields, judged
