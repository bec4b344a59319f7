"""`meginv report` as a function."""

from pathlib import Path

import numpy as np

from meginv.analysis.comparison.fitting_methods import fitting_methods
from meginv.analysis.comparison.members import member_of
from meginv.analysis.results.dynamics import free_dynamics
from meginv.analysis.results.dynamics_wording import verdict
from meginv.analysis.results.flags import LOSSES, SCORES, cautions, connectome_verdict
from meginv.analysis.results.pathways import confirmed_pathways, looked_for_pathways
from meginv.analysis.results.values import (
    LOCAL,
    RHYTHM,
    SPECTRAL,
    WEIGHTS,
    connection_values,
    has_local_parameters,
    not_shown,
    region_values,
)
from meginv.errors import InputError, warn_of
from meginv.fitting.cautions import excess_loss, recorded_number
from meginv.fitting.edits import require_runnable
from meginv.meshes.networks import short_name
from meginv.pages import fit_figures
from meginv.pages.arrows import arrow_figure
from meginv.pages.conditions import change_sections
from meginv.pages.dynamics_figures import dynamics_pictures
from meginv.pages.page import Picture, embed, write_page
from meginv.storage.fit import Fit, as_fit

_MOST_PATHWAYS = 20
_CHECKS = {
    "network_share": "The regions' largest share of the spectrum",
    "noise_share": "Sensor noise's share of the spectrum",
    "muscle_share": "Muscle's share of the spectrum",
    "innovation_autocorrelation": "Autocorrelation of the prediction errors",
    "innovation_autocorrelation_if_white": "The same, if they were white",
    "spectral_radius": "Spectral radius; stable below 1",
    "spectrum_error_db": "Error of the free-running spectrum (dB)",
    "covariance_error": "Relative error of the free-running covariance",
}
_BY_NETWORK = *RHYTHM, "alpha_shown", "beta_frequency", "beta_shown", "alpha_share", "beta_share", "outflow"
_SEEN = {"seen": "How well the sensors see each region, from 0 to 1"}
_RHYTHM = RHYTHM | {
    f"{name}_sd": f"Uncertainty of the {name}. A 90 % interval is ± 1.645 times this" for name in RHYTHM
}
_RHYTHM |= SPECTRAL
_OTHER_NUMBERS: tuple[str, ...] = "seconds_of_data", "seconds_dropped", "share_from_data"
_OTHER_NUMBERS += "weight_evidence", "saturation"
_OTHER_NUMBERS += "harmonic_evidence", "filter_stage_moved_weights"


def report_fit(fit: Fit | str | Path, path: str | Path, *, attractors: bool = False) -> None:
    """Write one self-contained HTML page about a fit, as `meginv report` does.

    Parameters
    ----------
    fit : Fit or path
    path : path
    attractors : bool
        Search for the attractors of a nearly linear model too, and test any against the fit's uncertainty.

    Examples
    --------
    >>> meginv.report_fit("fit.h5", "fit.html")
    >>> "Rhythms" in Path("fit.html").read_text("utf-8")
    True
    """
    fit = as_fit(fit)
    messages, dynamics = cautions(fit), None
    warn_of(messages)
    only_rests = not attractors and fit.quality.get("model") == "full" and fit.quality.get("stable") is True
    only_rests &= not (fit.quality.get("edited") or fit.quality.get("saturation"))
    try:
        require_runnable(fit)
        dynamics = None if only_rests else free_dynamics(fit, with_draws=attractors)
    except InputError as error:
        only_rests = False
        messages.append(str(error))
    connections, regional = connection_values(fit), region_values(fit)
    pathways = confirmed_pathways(fit)
    local = LOCAL if has_local_parameters(fit) else {}
    alike = {name: float(regional[name][0]) for name in local if _is_constant(regional[name])}
    hidden = not_shown(fit.shown, "frequency")
    write_page(
        Path(path),
        "fit.html",
        fit=fit,
        short_name=short_name,
        cautions=messages,
        connectome=connectome_verdict(fit),
        methods=" ".join(fitting_methods([member_of(fit, Path(path), {})])),
        numbers={key: recorded_number(fit.quality, key) for key in (*SCORES, *_CHECKS, *_OTHER_NUMBERS)},
        excess=excess_loss(fit.quality),
        losses=_losses_above_best(fit),
        seen=fit.per_scan[0] if fit.per_scan else None,
        frequencies=regional.get("frequency", np.empty(0))[
            slice(None) if hidden is None else ~hidden
        ].tolist(),
        shown={name: int(np.count_nonzero(marks)) for name, marks in sorted(fit.shown.items())},
        changes=change_sections(fit),
        source_pictures=fit_figures.source_pictures(fit),
        by_network={name: fit.by_network[name] for name in _BY_NETWORK if name in fit.by_network},
        rhythm_pictures=[
            _region_picture(name, text, regional[name], fit)
            for name, text in _RHYTHM.items()
            if name in regional
        ],
        against_group=[
            embed(
                fit_figures.value_figure(fit, f"{name}_z", z),
                f"{name}-against-group",
                f"The {name}, against the group's.",
            )
            for name in RHYTHM
            if (z := regional.get(f"{name}_z")) is not None
        ],
        judged=[*fit_figures.spectrum_pictures(fit, dynamics is not None), *fit_figures.excess_pictures(fit)],
        scores=SCORES,
        checks={key: name for key, name in _CHECKS.items() if key in fit.quality},
        prediction=[*fit_figures.loss_pictures(fit), *fit_figures.prediction_pictures(fit)],
        n_pathways=len(pathways) if looked_for_pathways(fit) else None,
        pathways=pathways[:_MOST_PATHWAYS],
        arrows=[
            embed(
                arrow_figure(pathways[:_MOST_PATHWAYS], fit.regions, fit.positions),
                "pathways",
                "The confirmed pathways.",
            )
        ]
        if pathways and fit.positions is not None
        else [],
        has_uncertainty="Wp_sd" in connections,
        weights=_weight_pictures(connections, fit),
        local=[
            _region_picture(name, text, regional[name], fit)
            for name, text in (local | _SEEN).items()
            if name not in alike
        ],
        alike=alike,
        only_rests=only_rests,
        dynamics=dynamics and dynamics.record,
        verdict=verdict(dynamics.record) if dynamics else [],
        dynamics_pictures=dynamics_pictures(fit, dynamics) if dynamics else [],
    )


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def _losses_above_best(fit: Fit) -> dict[str, float]:
    losses = {name: recorded_number(fit.quality, key) for key, name in LOSSES.items()}
    known = {name: loss for name, loss in losses.items() if loss is not None}
    return {name: loss - min(known.values()) for name, loss in known.items()}


def _weight_pictures(values: dict[str, np.ndarray], fit: Fit) -> list[Picture]:
    captions = {
        "": "{}, the effect of each column's region on each row's.",
        "_sd": "Uncertainty of {}. A 90 % interval is ± 1.645 times this.",
        "_visibility": "How much of each connection of {} the sensors see.",
    }
    keys = {name + ending: caption.format(name) for ending, caption in captions.items() for name in WEIGHTS}
    keys["lagged_coherence"] = "Lagged coherence from 8 to 13 Hz, positive where the column's region leads."
    return [
        embed(fit_figures.weight_figure(fit, key, values[key]), key, text)
        for key, text in keys.items()
        if key in values
    ]


def _region_picture(name: str, meaning: str, values: np.ndarray, fit: Fit) -> Picture:
    figure = fit_figures.value_figure(fit, name, values)
    caption = f"{meaning}." if name in _RHYTHM else f"{name}: {meaning[0].lower()}{meaning[1:]}."
    if (marks := fit.shown.get(name.removesuffix("_share"))) is not None and not np.all(marks):
        caption += f" The data show that rhythm in only {np.count_nonzero(marks)} regions."
    hidden = not_shown(fit.shown, name)
    return embed(
        figure, name, caption + " Grey where the data do not show the rhythm." * bool(np.any(hidden))
    )
