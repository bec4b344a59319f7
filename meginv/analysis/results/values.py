"""A fit's values by region, connection and condition, under the names that tables and pages use."""

import hashlib
import re
from typing import NamedTuple

import numpy as np

from meginv.fitting.checks import visible_projector
from meginv.fitting.stored_model import fitted_scans, mean_slopes, rhythm_of_parameters
from meginv.measures import LOCAL, MEASURES, RHYTHM, WEIGHTS, derived
from meginv.model.ei_network import stack_populations
from meginv.model.interface import Arrays
from meginv.model.loops import own_loops
from meginv.storage.checks import checked_array
from meginv.storage.conditions import Condition
from meginv.storage.fit import SDS_OF_INTERVAL, FitRecord

MINIMUM_NORM = "minimum_norm_"  # before a measure's name: the same in minimum-norm sources

POPULATIONS = dict(zip(WEIGHTS, ("excitatory", "inhibitory"), strict=True))


def weights_hash(fit: FitRecord) -> str:
    """Hash the weights, which identifies any copy of a fit under any name."""
    return hashlib.sha256(np.array([fit.params[name] for name in WEIGHTS], "<f4").data).hexdigest()


def local_parameters(params: Arrays) -> Arrays:
    """Give one value per region for each name in LOCAL.

    s and c are split by population: a difference between the halves would pass for similarity.
    """
    values = [np.diag(params[name]).copy() for name in WEIGHTS]
    values += [params[name] for name in ("Jp", "Jr", "tau_p", "tau_r")]
    values += [*np.split(params["s"], 2), *np.split(params["c"], 2)]
    return dict(zip(LOCAL, values, strict=True))


def own_rhythm(fit: FitRecord) -> Arrays:
    """Give frequency and damping. A file that stores none gives those of its network at rest."""
    if set(RHYTHM) <= set(fit.rhythm):
        return {name: np.asarray(fit.rhythm[name], float) for name in RHYTHM}
    return rhythm_of_parameters(fit)


def stored_values(record: FitRecord | Condition) -> Arrays:
    """Give the regional measures that a fit, or one of its conditions, stores."""
    stored = record.rhythm | derived(record.rhythm | record.leads)
    return {name: np.asarray(stored[name], float) for name in MEASURES if name in stored}


def as_compared(values: Arrays) -> Arrays:
    """Take the logarithm of the measures that are compared and tested as such."""
    return {
        key: np.log(own.clip(1e-300)) if MEASURES[key.removeprefix(MINIMUM_NORM)].is_logged else own
        for key, own in values.items()
    }


def not_shown(shown: Arrays, name: str) -> np.ndarray | None:
    """Mark the regions where the data do not show the rhythm behind a measure, its `_sd` or its `_z`."""
    measure = MEASURES.get(name.removesuffix("_sd").removesuffix("_z"))
    marks = shown.get(measure.needs) if measure else None
    return None if marks is None else np.asarray(marks) < 0.5


def withheld(values: Arrays, shown: Arrays) -> Arrays:
    """Give these measures with NaN in the regions where the data do not show the rhythm behind them."""
    hidden = {name: not_shown(shown, name) for name in values}
    return {k: v if (own := hidden[k]) is None else np.where(own, np.nan, v) for k, v in values.items()}


def cells(values: np.ndarray) -> list:
    """Give them for a table, in which NaN is an empty cell."""
    return np.where(np.isnan(values), np.array(None), values).tolist()


def has_local_parameters(fit: FitRecord) -> bool:
    """Say whether they mean anything. In the full model they only restate frequency and damping."""
    return fit.quality.get("model") != "full"


def self_balance(fit: FitRecord) -> np.ndarray:
    """Give (E - I) / (|E| + |I|), for what a lasting rise of p returns to it directly and through r."""
    params, slope = stack_populations(fit.params), mean_slopes(fit)
    kept_p, inhibition, excitation, kept_r = own_loops(params, slope)
    direct, through_r = (kept_p - 1 / fit.params["tau_p"]) * np.abs(1 - kept_r), inhibition * excitation
    return (direct - through_r) / (np.abs(direct) + np.abs(through_r) + 1e-300)


def with_relative(compared: Arrays) -> Arrays:
    """Add each region's difference from the median region, to values that are as they are compared."""
    return compared | {
        prefix + name: compared[key] - np.median(compared[key])
        for name, measure in MEASURES.items()
        for prefix in ("", MINIMUM_NORM)
        if measure.relative_to
        and "alpha_power" in compared
        and (key := prefix + measure.relative_to) in compared
    }


def measured(fit: FitRecord) -> Arrays:
    """Give every regional measure that the fit has, in its own unit."""
    values = own_rhythm(fit) | stored_values(fit)
    values = with_relative(as_compared(values)) | values
    return values | ({"balance": self_balance(fit)} if has_local_parameters(fit) else {})


def weight_values(params: Arrays, whole: Arrays) -> Arrays:
    """Give Wp, Wr and their strength, with the signs of the `whole` fit so that noise adds nothing to it."""
    strength = sum(np.sign(whole[name]) * params[name] for name in WEIGHTS)
    return {name: params[name] for name in WEIGHTS} | {"strength": np.asarray(strength)}


def tested_values(record: FitRecord | Condition, whole: FitRecord | None = None) -> Arrays:
    """Give all that `meginv contrast` can test, as it is compared: vectors by region, and matrices."""
    regional = measured(record) if isinstance(record, FitRecord) else stored_values(record)
    simple = {MINIMUM_NORM + name: own for name, own in record.minimum_norm.items() if name in MEASURES}
    weights = weight_values(record.params, (whole or record).params) if record.params else {}
    return with_relative(as_compared(regional | simple)) | weights | record.leads


def region_values(fit: FitRecord) -> Arrays:
    """Give the local parameters, each region's summed weights, how well it is seen, and any rhythm.

    `seen` is the diagonal of the projector on the rows of H: 1 where the sensors determine a region's
    activity by themselves, 0 where they are blind to it. With a group's prior, `_z` is the rhythm's
    distance from the group's, in standard deviations of its people on a log scale.
    """
    values = local_parameters(fit.params)
    for name in WEIGHTS:
        between = fit.params[name] - np.diag(values[f"{name}_self"])
        values |= {f"{name}_in": between.sum(1), f"{name}_out": between.sum(0)}
    values["seen"] = np.diag(visible_projector([fitted_scans(fit)[0].stated_H]))
    shape = values["seen"].shape
    regional = {name: value for name, value in fit.rhythm.items() if np.shape(value) == shape}
    first = {name: regional[name] for name in RHYTHM if name in regional}
    for name, value in (first | regional | stored_values(fit)).items():
        values[name] = value
        if name in fit.uncertainty:
            values[f"{name}_sd"] = checked_array(f"uncertainty/{name}", fit.uncertainty[name], shape)
        if name in RHYTHM and set(keys := (name, f"{name}_spread")) <= set(fit.group):
            usual, spread = (checked_array(f"group/{key}", fit.group[key], shape).clip(1e-12) for key in keys)
            values[f"{name}_z"] = np.log(first[name].clip(1e-12) / usual) * usual / spread
    values |= {f"{name}_shown": np.asarray(marks, float) for name, marks in fit.shown.items()}
    return values | {name: value for name, value in measured(fit).items() if name not in values}


def connection_values(fit: FitRecord) -> Arrays:
    """Give Wp and Wr, each followed by any stored `_sd`, `_visibility` and `_well_determined`."""
    groups = {"uncertainty": "sd", "visibility": "visibility", "well_determined": "well_determined"}
    values = {}
    for name in WEIGHTS:
        values[name] = fit.params[name]
        for group, suffix in groups.items():
            if (stored := getattr(fit, group).get(name)) is not None:
                values[f"{name}_{suffix}"] = checked_array(f"{group}/{name}", stored, values[name].shape)
    return values | fit.leads


def finite_mean(values: np.ndarray) -> float | None:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else None


def network_means(values: np.ndarray, networks: dict[str, np.ndarray]) -> dict:
    """Average a vector by network, or a matrix by target network and then source network."""
    if values.ndim == 1:
        return {name: finite_mean(values[indices]) for name, indices in networks.items()}
    return {
        target: {source: finite_mean(values[np.ix_(rows, columns)]) for source, columns in networks.items()}
        for target, rows in networks.items()
    }


def reference_condition(fit: FitRecord) -> str:
    """Choose the condition that is named like a baseline, or else the first in the recording."""
    return min(fit.conditions, key=lambda name: not re.search("(?i)rest|fix|base|control|open", name))


def change_between(fit: FitRecord, first: str, second: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Give the second condition minus the first, with its standard deviation. Powers are logarithms."""
    (a, a_sd), (b, b_sd) = (_compared(fit.conditions[name]) for name in (first, second))
    return {key: (b[key] - a[key], np.hypot(a_sd[key], b_sd[key])) for key in a_sd.keys() & b_sd.keys()}


def _compared(condition: Condition) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    values = tested_values(condition)
    sds = {key: sd for key, sd in condition.uncertainty.items() if key in values}
    return values, {k: sd / condition.rhythm[k] if MEASURES[k].is_logged else sd for k, sd in sds.items()}


class ConfirmedPathway(NamedTuple):
    source: str
    target: str
    population: str  # of the target, on which it acts
    sign: str
    weight: float  # per sample
    low: float | None  # of its 90 % interval
    high: float | None


def looked_for_pathways(fit: FitRecord) -> bool:
    """Say whether `well_determined` marks pathways. In other fits it marks any settled weight, even zero."""
    return fit.quality.get("model") == "full" and not fit.quality.get("outdated")


def confirmed_pathways(fit: FitRecord) -> list[ConfirmedPathway]:
    """List them, the strongest first."""
    found = []
    for name in set(WEIGHTS) & set(fit.well_determined) if looked_for_pathways(fit) else ():
        marks, sds = np.asarray(fit.well_determined[name], bool), fit.uncertainty.get(name)
        for i, j in np.argwhere(marks & ~np.eye(len(marks), dtype=bool)):
            weight, ends = float(fit.params[name][i, j]), (fit.regions[j], fit.regions[i])
            reach = None if sds is None else SDS_OF_INTERVAL * float(sds[i, j])
            interval = (None, None) if reach is None else (weight - reach, weight + reach)
            sign = "positive" if weight > 0 else "negative"
            found.append(ConfirmedPathway(*ends, POPULATIONS[name], sign, weight, *interval))
    return sorted(found, key=lambda one: (-abs(one.weight), one[:3]))
