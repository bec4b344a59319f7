"""What the files of earlier releases lack. It is added as they are read, and nothing is taken away.

No other code knows of earlier formats.
"""

from typing import Any

import numpy as np

from meginv.errors import InputError

Fields = dict[str, Any]

_N_KNOTS, _N_STEPS = 60, 1001  # on which the background of fit format 2 is tabulated
_LEAST_ANGLE = 0.02  # times its reference; its power law levels off below that
_OUTDATED = (
    "Its rhythms stay too near a typical adult's, its intervals are too narrow, and its weights do not "
    "tell which way a connection runs."
)


def migrated_provenance(of_scan: Fields) -> Fields:
    """EEG was once preprocessed without a look at its channels' timing."""
    unchecked = of_scan.get("modality") == "eeg" and "channel_delays" not in of_scan
    return of_scan | ({"timing_unknown": True} if unchecked else {})


def migrate_fit(fields: Fields, version: int) -> None:
    if version >= 4:
        return
    for sources in fields.get("sources"), *(condition.sources for condition in fields["conditions"].values()):
        if sources:
            sources.setdefault("input_shares", np.ones(len(sources["loops"])))
    for own in fields["per_scan"]:
        if "background_terms" in own:
            own |= _tabulated_background(own)
    migrate_distribution(fields.get("group", {}))
    if fields["quality"].get("model") == "full" and version > 1:
        fields["quality"]["outdated"] = _OUTDATED
    elif fields["settings"].get("recipe") == "fast":
        fields["quality"].setdefault("model", "plain")


def _tabulated_background(own: Fields) -> Fields:
    """Format 2 holds an autoregression in place of spectra. Its lags are not carried over."""
    root, terms, poles = (own[f"background_{name}"] for name in ("root", "terms", "poles"))
    angles = np.pi * np.linspace(0, 1, _N_KNOTS) ** 2
    basis = np.c_[np.ones(_N_KNOTS), (1 - poles) / (np.exp(1j * angles)[:, None] - poles)]
    roots = root @ np.linalg.inv(np.tensordot(basis, terms, 1))
    sizes = np.maximum(angles / own["background_reference"], _LEAST_ANGLE) ** -own["background_exponent"]
    steps = np.linspace(0, np.pi, _N_STEPS)
    return {
        "background_covariances": sizes[:, None, None] * (roots @ roots.conj().mT).real,
        "background_spectra": np.array([np.interp(steps, angles, knot) for knot in np.eye(_N_KNOTS)]),
        "part_patterns": np.zeros((*own["stated_H"].shape, 1)),
    }


def migrate_distribution(given: Fields) -> None:
    """A group whose regions had one rhythm each holds the chance and the size of each weight."""
    if "weights" not in given and "chance" in given:
        if given["chance"].min() < 0 or given["chance"].max() > 1:
            raise InputError("`distribution/chance` holds impossible values. Pool the group again.")
        given["weights"] = given["chance"] * given["size"]
    if "pattern_alpha" not in given and "local" in given:
        # The logarithms of the angle, of the rate above a tenth of it, and of the noise.
        log_angle, log_excess, log_noise = given["local"]
        log_rate = np.logaddexp(log_excess, log_angle - np.log(10))
        given["pattern_alpha"] = np.array([log_angle, log_rate, 2 * (log_noise - log_rate)])
