"""A fit's values by connection and by region, under the names that reports and exports use."""

import hashlib

import numpy as np

from meginv.fitting.stored_model import fitted_scans
from meginv.model.interface import Arrays
from meginv.storage.checks import checked_array
from meginv.storage.fit import Fit

WEIGHTS = ("Wp", "Wr")
RHYTHM = {
    "frequency": "Frequency of each region's own rhythm, in Hz",
    "damping": "Damping of that rhythm, in Hz: half the width of its peak, so lower is sharper",
}
LOCAL = {
    "Wp_self": "Excitation of a region's excitatory population by itself",
    "Wr_self": "Excitation of a region's inhibitory population by its own excitatory one",
    "Jp": "Inhibition of the excitatory population",
    "Jr": "Inhibition of the inhibitory population",
    "tau_p": "Divisor of the excitatory state at each sample; nearer 1 is slower",
    "tau_r": "Divisor of the inhibitory state at each sample; nearer 1 is slower",
    "s_p": "Gain of the excitatory activation",
    "s_r": "Gain of the inhibitory activation",
    "c_p": "Offset of the excitatory activation",
    "c_r": "Offset of the inhibitory activation",
}


def weights_hash(fit: Fit) -> str:
    """The same for any copy of a fit, under any name."""
    return hashlib.sha256(np.array([fit.params[name] for name in WEIGHTS], "<f4").data).hexdigest()


def local_parameters(params: Arrays) -> Arrays:
    """One value per region for each name in LOCAL.

    s and c are split by population: a difference between the halves would pass for similarity.
    """
    values = [np.diag(params[name]).copy() for name in WEIGHTS]
    values += [params[name] for name in ("Jp", "Jr", "tau_p", "tau_r")]
    values += [*np.split(params["s"], 2), *np.split(params["c"], 2)]
    return dict(zip(LOCAL, values, strict=True))


def region_values(fit: Fit) -> Arrays:
    """The local parameters, each region's summed weights, how well it is seen, and any rhythm.

    `seen` is the diagonal of the projector on the rows of H: 1 where the sensors determine a region's
    activity by themselves, 0 where they are blind to it. With a group's prior, `_z` is the rhythm's
    distance from the group's, in standard deviations of its people on a log scale.
    """
    values = local_parameters(fit.params)
    for name in WEIGHTS:
        between = fit.params[name] - np.diag(values[f"{name}_self"])
        values |= {f"{name}_in": between.sum(1), f"{name}_out": between.sum(0)}
    H = fitted_scans(fit)[0].stated_H
    values["seen"] = np.diag(np.linalg.pinv(H) @ H)
    for name in (name for name in RHYTHM if name in fit.rhythm):
        values[name] = fit.rhythm[name]
        if name in fit.uncertainty:
            values[f"{name}_sd"] = checked_array(
                f"uncertainty/{name}", fit.uncertainty[name], values[name].shape
            )
        if f"{name}_spread" in fit.group and name in fit.group:
            usual, spread = (
                checked_array(f"group/{key}", fit.group[key], values[name].shape).clip(1e-12)
                for key in (name, f"{name}_spread")
            )
            values[f"{name}_z"] = np.log(values[name].clip(1e-12) / usual) * usual / spread
    return values


def connection_values(fit: Fit) -> Arrays:
    """Wp and Wr, each followed by whichever of its `_sd`, `_visibility` and `_well_determined` are stored."""
    groups = {"uncertainty": "sd", "visibility": "visibility", "well_determined": "well_determined"}
    values = {}
    for name in WEIGHTS:
        values[name] = fit.params[name]
        for group, suffix in groups.items():
            if (stored := getattr(fit, group).get(name)) is not None:
                values[f"{name}_{suffix}"] = checked_array(f"{group}/{name}", stored, values[name].shape)
    return values
