"""Fitting the full model, and bringing it to the scans' units."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from meginv.estimation.monitor import Monitor, Progress
from meginv.estimation.threads import Mapper, meanwhile
from meginv.fitting.assembly import Result, halves, scan_fields
from meginv.fitting.checks import share_from_data, visible_projector
from meginv.fitting.conditions.changes import fit_conditions
from meginv.fitting.conditions.runs import Runs
from meginv.fitting.full.filter_stage import Nonlinear, fit_through_filter
from meginv.fitting.full.quality import PREDICTOR_ORDER, Judgement, judge, leftovers
from meginv.fitting.full.regional import RegionalSpectra, add_harmonic_share, doubt_of_rows, regional_activity
from meginv.fitting.full.shown import shown_rhythms, split_alpha
from meginv.fitting.full.stages import Fitting, Report
from meginv.fitting.full.stored import Stored, with_the_rest
from meginv.fitting.full.without_a_model import topography
from meginv.fitting.settings import FitSettings
from meginv.fitting.stored_model import measurement_of
from meginv.model.interface import Arrays
from meginv.model.measurement import Measurement
from meginv.model.model import Model
from meginv.model.sources import rhythm_of
from meginv.spectra.autoregressions import DataMoments, data_moments
from meginv.spectra.observed import Observed
from meginv.storage.fit import SDS_OF_INTERVAL

_USUAL_ROUNDS = 8
_SETTLED = "the loss fell by less than chance would move it"
_UNSETTLED = "the loss was still falling when the limit on iterations was reached"


def reporting_to(monitor: Monitor) -> Report:
    """Give what tells the monitor of each round's loss.

    It offers no state to resume from: the fit takes seconds, and gives the same numbers if begun again.
    """
    losses = []

    def report(loss: float) -> None:
        losses.append(loss)
        monitor.update(Progress(len(losses), float(1 - np.exp(-len(losses) / _USUAL_ROUNDS)), loss), dict)

    return report


def fit_full(
    runs: Runs, observed: Sequence[Observed], settings: FitSettings, monitor: Monitor, mapper: Mapper
) -> Result:
    """Run all the stages, and judge the model on held-out data. Raises `FilterDiverged`."""
    fitting = Fitting.of(runs.scans, observed, settings, reporting_to(monitor), mapper)
    # What does not need the last stage runs beside it.
    covariances = meanwhile(mapper, lambda: doubt_of_rows(fitting))
    moments = mapper(lambda one: data_moments(one.observed, PREDICTOR_ORDER), fitting.scans)
    left_over = meanwhile(mapper, lambda: leftovers(fitting))
    stored = Stored.of(fitting)
    [model], factor = stored.damped((rows := fitting.problem.rows(), fitting.weights()))
    found = fit_through_filter(fitting, model, [stored.measurement(k, model) for k in range(len(observed))])
    if found.values["harmonic"].any() or "activation" in found.values:
        stored = stored.with_nonlinear(found.values, model.loop_variance)
        [model], further = stored.damped((rows, found.values["weights"]))
        factor *= further

    regional = RegionalSpectra(fitting, model)
    of_regions = meanwhile(mapper, lambda: regional_activity(fitting, regional, model, covariances()))
    measurements, per_scan, judged = zip(
        *(_as_measured(stored, k, model, own) for k, own in enumerate(moments)), strict=True
    )
    quality = {name: float(np.mean([part.quality[name] for part in judged])) for name in judged[0].quality}
    quality["heldout_loss"] -= found.quality["filter_stage_gain"]
    shown = shown_rhythms(fitting)
    split, peaks = split_alpha(fitting, shown["alpha"])
    shown["alpha"] &= ~split
    (conditions, blocks), activity = fit_conditions(stored, regional, runs, factor), of_regions()
    add_harmonic_share(activity, fitting, model, found)
    result = Result(
        model=model,
        H=[one.H for one in measurements],
        R=[one.R for one in measurements],
        # Predictions are smaller than what they predict, so they are brought to the model's size.
        states=found.states * np.sqrt(np.tile(model.loop_variance, 2) / (found.states.var(0) + 1e-300)),
        losses=fitting.losses,
        converged=fitting.converged,
        n_samples=sum(one.n_samples for one in observed),
        quality=quality
        | _how_it_went(fitting, model, found)
        | left_over()
        | {"alpha_peaks": peaks, "regions_with_two_peaks": int(split.sum())}
        | {"weights_limited": factor < 1},
        diagnostics=judged[0].diagnostics,
        per_scan=list(per_scan),
        activity=activity,
        shown=shown,
        topography=topography(fitting),
        conditions=conditions,
        blocks=blocks,
    )
    _add_what_the_weights_rest_on(result, fitting)
    return result


def _as_measured(
    stored: Stored, k: int, model: Model, moments: DataMoments
) -> tuple[Measurement, Arrays, Judgement]:
    """Give how scan k sees the model, what the fit stores of that, and its score on held-out data."""
    whitened, (H, R, fields) = stored.fitting.scans[k], stored.measurement_fields(k)
    fields = with_the_rest(fields, model, measurement_of(H, R, fields, model), whitened.observed)
    measurement = replace(measurement_of(H, R, fields, model), filter_gain=whitened.observed.gain)
    judged = judge(model, measurement, whitened.observed, moments, stored.fitting.problem.mapper)
    fields |= scan_fields(whitened.scan, whitened.observed, stored.stated_H(k), judged.filter_gain)
    return replace(measurement, filter_gain=fields["filter_gain"]), fields, judged


def _how_it_went(fitting: Fitting, model: Model, found: Nonlinear) -> dict[str, Any]:
    """Give the entries of a fit's `quality` that describe its stages."""
    fitted, radius = fitting.connections is not None and fitting.connections.prior.scale.any(), model.growth
    record = {
        "model": "full",
        "weights_from": "whole spectrum" if fitted else "held",
        "start": "earlier fit" if fitting.settings.start else "generic",
        "stop_reason": _SETTLED if fitting.converged else _UNSETTLED,
        "alpha_peak": fitting.problem.peak,
        "timing_unknown": not all(one.scan.timing_is_known for one in fitting.scans),
        "spectral_radius": radius,
        "stable": radius < 1,
        "saturation": float(np.mean(1 - model.slope / model.params["s"])),
    }
    if fitting.connectome:
        record |= {f"connectome_{name}": value for name, value in asdict(fitting.connectome).items()}
    return record | found.quality


def _add_what_the_weights_rest_on(result: Result, fitting: Fitting) -> None:
    """Add their prior and their uncertainty, and mark the pathways that held-out data confirm."""
    problem, model, n = fitting.problem, result.model, result.model.n
    centre = before = after = np.zeros((2, n, n))
    confirmed = np.zeros((2, n, n), bool)
    if (connections := fitting.connections) is not None:
        centre, (before, after) = connections.prior.centre, connections.variances(problem, fitting.curvature)
    if connections is not None and before[0].any():
        projector = visible_projector([one.scan.H for one in fitting.scans])
        departure = (model.weights - centre)[0]
        result.quality["share_from_data"] = share_from_data(
            departure, np.array([before[0], after[0]]), projector
        )
        result.quality["connected_share"] = connections.prior.connected
        for name, share in zip(("Wp", "Wr"), connections.prior.positive_share.tolist(), strict=True):
            result.quality[f"{name}_positive_share"] = share
    for one in (pathway for pathway, is_confirmed in fitting.pathways if is_confirmed):
        variances = after[:, one.target, one.source]
        k = (sizes := np.abs(model.weights[:, one.target, one.source]) * (variances > 0)).argmax()
        # A pathway whose interval holds zero is no finding.
        confirmed[k, one.target, one.source] = sizes[k] > SDS_OF_INTERVAL * np.sqrt(variances[k])

    typical = problem.centre + (problem.rows() - problem.centre).mean(1, keepdims=True)
    frequency, damping, _ = rhythm_of(typical, 0)
    result.prior = halves(centre / model.slope[:n]) | {"frequency": frequency, "damping": damping}
    result.uncertainty, result.well_determined = halves(np.sqrt(after) / model.slope[:n]), halves(confirmed)
