"""The fields that every fit has, whichever model and recipe made it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from meginv.estimation.time_domain.parametrisation import System
from meginv.fitting.activity import RegionalActivity, activity_of_free_run, network_summary
from meginv.fitting.cautions import failed_checks, far_too_short
from meginv.fitting.settings import FitSettings
from meginv.fitting.visibility import visibility
from meginv.meshes.networks import regions_by_network
from meginv.model.ei_network import split_populations
from meginv.model.interface import Arrays
from meginv.model.rhythm import angle_and_rate
from meginv.provenance import software_versions
from meginv.storage.conditions import Blocks, Condition
from meginv.storage.fit import Fit
from meginv.storage.scan import Scan

_N_VISITED = 128  # states kept in the file: starts for `dynamics`, at 100 kB


@dataclass(kw_only=True)
class Result:
    """A fitted model in the scans' units, with the scale of its states settled."""

    system: System
    slope: np.ndarray
    states: np.ndarray  # a sample of the filtered ones, as rows
    losses: list[float]
    converged: bool
    n_samples: float  # that were used, for fitting or for judging the fit
    quality: dict[str, Any]
    diagnostics: Arrays
    delays: np.ndarray | None = None
    per_scan: list[Arrays] = field(default_factory=list)
    uncertainty: Arrays = field(default_factory=dict)
    well_determined: Arrays = field(default_factory=dict)
    prior: Arrays = field(default_factory=dict)
    activity: RegionalActivity | None = None  # the plain model's is taken from a free run
    sources: Arrays = field(default_factory=dict)
    conditions: dict[str, Condition] = field(default_factory=dict)
    blocks: Blocks | None = None


def halves(stacked: np.ndarray) -> Arrays:
    return dict(zip(("Wp", "Wr"), np.split(stacked, 2), strict=True))


def assemble(
    scans: Sequence[Scan], result: Result, baselines: tuple[np.ndarray, np.ndarray], settings: FitSettings
) -> Fit:
    scan, system = scans[0], result.system
    frequency, damping = np.multiply(angle_and_rate(system.params, result.slope), scan.sfreq / (2 * np.pi))
    enough = not far_too_short(result.n_samples, len(scan.regions))
    covariance, autoregression = baselines
    picks = np.unique(np.linspace(0, len(result.states) - 1, _N_VISITED).astype(int))
    activity = result.activity or activity_of_free_run(system, result.slope, scan)
    rhythm = {"frequency": frequency, "damping": damping} | activity.rhythm
    networks, params = regions_by_network(scan.regions), split_populations(system.params)
    fit = Fit(
        subject=scan.subject,
        scan="+".join(part.scan for part in scans),
        sfreq=scan.sfreq,
        converged=result.converged,
        params=params,
        Q=system.Q,
        R=system.R[0],
        H=system.H[0],
        regions=scan.regions,
        loss=np.array(result.losses),
        rhythm=rhythm | {"slope": result.slope},
        shown=activity.shown,
        spectrum=activity.spectrum,
        lagged_coherence=activity.lagged_coherence,
        networks=tuple(networks),
        by_network=network_summary(scan.regions, rhythm, params, activity.lagged_coherence, activity.shown),
        sources=result.sources,
        conditions=result.conditions,
        blocks=result.blocks,
        segment_conditions=scan.conditions or (),
        delays=result.delays,
        per_scan=result.per_scan,
        segment_lengths=np.diff(scan.segments).ravel(),
        source_covariance=covariance,
        source_autoregression=autoregression,
        visited=result.states[picks].astype(np.float32),
        positions=scan.positions,
        vertex_labels=scan.vertex_labels,
        uncertainty=result.uncertainty and activity.uncertainty | result.uncertainty,
        visibility=dict.fromkeys(("Wp", "Wr"), visibility([part.H for part in scans])),
        well_determined={name: marks & enough for name, marks in result.well_determined.items()},
        prior=result.prior,
        group={} if settings.prior is None else settings.prior.for_a_fit(),
        diagnostics=result.diagnostics,
        joint={
            f"{name}{k}": value[k]
            for name, value in (("H", system.H), ("R", system.R))
            for k in range(1, len(scans))
        },
        settings=settings.record(),
        quality=result.quality
        | {"n_iterations": len(result.losses), "seconds_of_data": result.n_samples / scan.sfreq},
        provenance={
            "versions": software_versions(),
            "data": [part.fingerprint() for part in scans],
            "scans": [part.scan for part in scans],
            "scan": scan.provenance,
            "scan_had_Q": scan.Q is not None,
            "helped_by": settings.data_behind(),
        },
    )
    fit.quality["warnings"] = list(failed_checks(fit).values())
    return fit
