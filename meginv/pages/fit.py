"""`meginv report` as a function."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meginv.analysis.comparison.members import Member
from meginv.analysis.methods.fitting import fitting_methods
from meginv.analysis.results.dynamics import free_dynamics, verdict
from meginv.analysis.results.values import (
    change_between,
    confirmed_pathways,
    connection_values,
    has_local_parameters,
    looked_for_pathways,
    not_shown,
    own_rhythm,
    reference_condition,
    region_values,
    withheld,
)
from meginv.errors import InputError, warn_of
from meginv.fitting.cautions import LOSSES, cautions, connectome_verdict, excess_loss, recorded_number
from meginv.fitting.edits import require_runnable
from meginv.measures import LOCAL, MEASURES, RHYTHM, WEIGHTS, label
from meginv.meshes.areas import network_areas, short_name
from meginv.model.interface import Arrays
from meginv.pages import fit_figures
from meginv.pages.cortex import region_figure
from meginv.pages.fit_figures import value_figure
from meginv.pages.page import Drawing, Picture, embed, panels, write_page
from meginv.storage.fit import SDS_OF_INTERVAL, FitRecord, as_fit
from meginv.words import counted

_MAPPED = "alpha_power", "beta_power"
_LISTED = *_MAPPED, "theta_power", "frequency", "damping", "beta_frequency"

_MOST_PATHWAYS = 20
_CHECKS = {
    "network_share": "The regions' share of the sensors' power, where it is largest",
    "noise_share": "Sensor noise's share of the spectrum",
    "muscle_share": "Muscle's share of the spectrum",
    "innovation_autocorrelation": "Autocorrelation of the prediction errors",
    "innovation_autocorrelation_if_white": "The same, if they were white",
    "spectral_radius": "Spectral radius; stable below 1",
    "spectrum_error_db": "Error of the free-running spectrum (dB)",
    "covariance_error": "Relative error of the free-running covariance",
}
_BY_NETWORK = *RHYTHM, "alpha_power", "beta_frequency", "beta_power", "theta_power"
_FURTHER_MAPS = "damping", "beta_power", "beta_frequency", "theta_power", "aperiodic_exponent", "outflow"
_CAPTIONS = {name: measure.meaning for name, measure in MEASURES.items()} | {
    "frequency_sd": "The uncertainty of the alpha frequency. A 90 % interval is ± 1.645 times this.",
    "seen": "How well the sensors see each region, from 0 to 1.",
}


class ChangeSection(NamedTuple):
    title: str
    areas: list[str]
    by_area: dict[str, list[float]]  # each measure's mean change
    pictures: list[Picture]


def _section(fit: FitRecord, reference: str, name: str) -> ChangeSection:
    changes, areas = change_between(fit, reference, name), network_areas(fit.regions, by_hemisphere=True)
    listed = withheld({key: changes[key][0] for key in _LISTED if key in changes}, fit.shown)
    means = {_label(key): [float(area.mean(change)) for area in areas] for key, change in listed.items()}
    pictures = [_change_map(fit, name, key, *changes[key]) for key in _MAPPED if key in changes]
    return ChangeSection(f"{name} minus {reference}", [area.name for area in areas], means, pictures)


def _label(key: str) -> str:
    return label(key, MEASURES[key].effect_unit)


def _change_map(fit: FitRecord, name: str, key: str, change: np.ndarray, sd: np.ndarray) -> Picture:
    """Map a change. Its colours span at least the usual interval, so that one within chance stays pale."""
    usual = SDS_OF_INTERVAL * np.median(sd)
    reach, hidden = float(max(np.abs(change).max(), usual)), not_shown(fit.shown, key)
    figure = region_figure(change, fit, _label(key), signed=True, reach=reach, hidden=hidden)
    caption = f"The change in {MEASURES[key].words}. A typical region's 90 % interval is ± {usual:.2g}."
    return embed(figure, f"{name}-{key}-change", caption)


def report_fit(fit: FitRecord | str | Path, path: str | Path, *, attractors: bool = False) -> None:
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
    pathways, losses = confirmed_pathways(fit), _recorded(fit, LOSSES)
    reference = reference_condition(fit) if fit.conditions else ""
    local = LOCAL if has_local_parameters(fit) else ()
    alike = {name: float(regional[name][0]) for name in local if _is_constant(regional[name])}
    shown, areas = withheld(own_rhythm(fit) | regional, fit.shown), network_areas(fit.regions)
    write_page(
        Path(path),
        "fit.html",
        fit=fit,
        short_name=short_name,
        findings=_findings(fit, shown, len(pathways)),
        answer=_answer(fit, shown, can_run=dynamics is not None or only_rests),
        cautions=messages,
        connectome=connectome_verdict(fit),
        methods=" ".join(fitting_methods([Member(fit, Path(path), {})], confirms=True)),
        recorded=partial(recorded_number, fit.quality),
        excess=excess_loss(fit.quality),
        losses={name: loss - min(losses.values()) for name, loss in losses.items()},
        seen=fit.per_scan[0] if fit.per_scan else None,
        shown={name: int(np.count_nonzero(marks)) for name, marks in sorted(fit.shown.items())},
        changes=[_section(fit, reference, name) for name in fit.conditions if name != reference],
        networks=[area.name for area in areas],
        by_network={
            label(name): [float(area.mean(shown[name])) for area in areas]
            for name in _BY_NETWORK
            if name in shown
        },
        topographies=fit_figures.topography_pictures(fit),
        rhythm_pictures=fit_figures.source_pictures(fit)
        + _maps(fit, shown, [*_FURTHER_MAPS, "frequency_sd"]),
        against_group=[
            embed(value_figure(fit, f"{k}_z", z), f"{k}-against-group", f"The {k}, against the group's.")
            for k in RHYTHM
            if (z := regional.get(f"{k}_z")) is not None
        ],
        checks=_recorded(fit, _CHECKS),
        n_pathways=len(pathways),
        pathways=pathways[:_MOST_PATHWAYS],
        arrows=fit_figures.arrow_pictures(fit, pathways[:_MOST_PATHWAYS]),
        has_uncertainty="Wp_sd" in connections,
        weights=_weight_pictures(connections, fit),
        local=_maps(fit, regional, [name for name in (*local, "seen") if name not in alike]),
        alike=alike,
        only_rests=only_rests,
        dynamics=dynamics and dynamics.record,
        verdict=verdict(dynamics.record) if dynamics else [],
        dynamics_pictures=fit_figures.dynamics_pictures(fit, dynamics) if dynamics else [],
    )


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def _recorded(fit: FitRecord, titles: dict[str, str]) -> dict[str, float]:
    """Give those of these numbers that the fit's `quality` has, under their titles."""
    numbers = {title: recorded_number(fit.quality, key) for key, title in titles.items()}
    return {title: value for title, value in numbers.items() if value is not None}


def _findings(fit: FitRecord, shown: Arrays, n_pathways: int) -> list[str]:
    frequencies = shown["frequency"][~np.isnan(shown["frequency"])]
    rhythm = "Alpha" if fit.sources else "A rhythm"
    sentences = ["The data show no alpha rhythm."]
    if len(frequencies):
        low, middle, high = np.quantile(frequencies, [0, 0.5, 1])
        where = f"{len(frequencies)} of {len(fit.regions)} regions"
        sentences = [
            f"{rhythm} was detected in {where}, at a median {middle:.1f} Hz ({low:.1f} to {high:.1f} Hz)."
        ]
        if "alpha_power" in shown and (areas := network_areas(fit.regions, by_hemisphere=True)):
            highest = max(areas, key=lambda one: one.mean(shown["alpha_power"]))
            sentences.append(f"Alpha power is highest in {highest.name}.")
    if looked_for_pathways(fit):
        found = counted(n_pathways, "directed pathway") if n_pathways else "no pathway"
        sentences.append(f"Held-out data support {found}.")
    return [" ".join(sentences)]


def _answer(fit: FitRecord, shown: Arrays, can_run: bool) -> Picture:
    drawings: dict[str, Drawing] = {}
    if can_run or "model_spectrum" in fit.diagnostics:
        shaded = " Shaded frequencies were not used." if fit.per_scan else ""
        drawings[f"The spectrum, summed over the sensors.{shaded}"] = fit_figures.spectrum_figure(fit)
    drawings |= {
        _caption(k, fit): value_figure(fit, k, shown[k]) for k in ("alpha_power", "frequency") if k in shown
    }
    caption = " ".join(f"{letter}, {text}" for letter, text in zip("abc", drawings, strict=False))
    return embed(panels(*drawings.values()), "rhythms", caption)


def _weight_pictures(values: Arrays, fit: FitRecord) -> list[Picture]:
    captions = {name: f"{name}, the effect of each column's region on each row's." for name in WEIGHTS}
    captions |= {f"{name}_sd": f"The uncertainty of {name}, as a standard deviation." for name in WEIGHTS}
    captions |= {name: MEASURES[name].meaning for name in fit.leads}
    return [
        embed(fit_figures.weight_figure(fit, key, values[key]), key, text)
        for key, text in captions.items()
        if key in values
    ]


def _caption(name: str, fit: FitRecord) -> str:
    has_grey = np.any(not_shown(fit.shown, name))
    return _CAPTIONS[name] + (" Grey or empty where the data do not show that rhythm." if has_grey else "")


def _maps(fit: FitRecord, values: Arrays, names: list[str]) -> list[Picture]:
    """Map those of the named measures that `values` has."""
    return [embed(value_figure(fit, k, values[k]), k, _caption(k, fit)) for k in names if k in values]
