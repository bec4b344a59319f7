"""What a user must be told before believing a fit. Every check reads only what the fit's file holds."""

from typing import Any

import numpy as np

from meginv.model.rhythm import LEAST_DAMPING
from meginv.storage.fit import Fit
from meginv.storage.prior import GroupPrior

_SAMPLES_PER_REGION = 50  # below this the weights are almost all prior
_SHORT_SECONDS = 0.3  # per region
AMPLE_SECONDS = 270.0  # used of one scan; with fewer, its frequencies come out too high
VAR_ORDERS = 2, 5, 10  # the best is the one to beat, and the best order depends on the length
# Each limit lies well beyond what sound fits of simulated data reach.
_POOR_EXCESS = 0.1
_UNLIKE_DECIBELS, _UNLIKE_COVARIANCE = 3.0, 0.6  # twice the power; several times what chance gives
LARGE_MISFIT, _FAINT_NETWORK = 2.0, 0.05  # half the evidence is lost; no more than a trace of the spectrum
_SMALL_GROUP = 10  # people; with fewer, each moves the backbone by over a tenth
_NEAR_EDGE = 1.1  # a factor on the frequency, or on the least damping

WORSE_THAN_PERSISTENCE = "predicts worse than repeating the last sample"
PRIOR_BOUND = "rests mostly on its prior"


def recorded_number(record: dict[str, Any], key: str) -> float | None:
    """A finite number from one of a fit's records, which other programs may fill as they like."""
    value = record.get(key)
    return float(value) if isinstance(value, int | float) and np.isfinite(value) else None


def far_too_short(n_samples: float, n_regions: int) -> bool:
    return n_samples < _SAMPLES_PER_REGION * n_regions


def excess_loss(quality: dict[str, Any]) -> float | None:
    """The model's held-out loss less the best autoregression's. Below zero, the model is better."""
    ours = recorded_number(quality, "heldout_loss")
    theirs = [recorded_number(quality, f"var{order}_loss") for order in VAR_ORDERS]
    known = [loss for loss in theirs if loss is not None]
    return None if ours is None or not known else ours - min(known)


def _free_run_errors(quality: dict[str, Any]) -> list[float]:
    return [recorded_number(quality, key) or 0 for key in ("spectrum_error_db", "covariance_error")]


def runs_unlike_the_data(quality: dict[str, Any]) -> bool:
    decibels, covariance = _free_run_errors(quality)
    return decibels > _UNLIKE_DECIBELS or covariance > _UNLIKE_COVARIANCE


def failed_checks(fit: Fit) -> dict[str, str]:
    """For each, a phrase that follows "the fit ...", and the warning in full."""
    return _of_the_data(fit) | _of_the_search(fit) | _of_the_dynamics(fit)


def group_cautions(prior: GroupPrior) -> list[str]:
    cautions = []
    if (n_people := recorded_number(prior.quality, "n_people") or 0) < _SMALL_GROUP:
        cautions.append(
            f"The group has only {n_people:.0f} people, too few to say how much people differ, or to be a "
            "reference for others."
        )
    if (recorded_number(prior.quality, "share_from_data") or 0) < 0.5:
        cautions.append(
            "The group's weights rest mostly on their prior, since the heads hide most patterns. Read means "
            "over networks, not single connections."
        )
    if (misfit := recorded_number(prior.quality, "misfit") or 1) > LARGE_MISFIT:
        cautions.append(
            f"The scans hold structure that the model lacks, so their evidence counts {misfit:.0f} times "
            "less. What they have in common may be an error that they share, such as a template's."
        )
    return cautions


def _of_the_data(fit: Fit) -> dict[str, str]:
    failed, n = {}, len(fit.regions)
    seconds, share = (recorded_number(fit.quality, key) for key in ("seconds_of_data", "share_from_data"))
    if seconds is not None and far_too_short(n_samples := round(seconds * fit.sfreq), n):
        failed["has far too little data"] = (
            f"The recording is far too short: {n_samples} samples ({seconds:.3g} s) for "
            f"{2 * n**2} weights. Do not interpret them; a useful fit needs minutes of data."
        )
    elif seconds is not None and fit.per_scan and seconds < _SHORT_SECONDS * n:
        failed["has little data"] = (
            f"The recording is short: {seconds:.3g} s for {n} regions. A useful fit needs minutes of data."
        )
    if seconds and (usual := float(fit.group.get("seconds_per_scan", 0))):
        own = seconds / max(len(fit.per_scan), 1)
        if 2 * min(own, usual) < min(max(own, usual), AMPLE_SECONDS):
            failed["differs in length from its group"] = (
                f"This scan gave {own:.0f} s and the group's {usual:.0f} s each. Short scans give higher "
                "frequencies, so do not take a departure from the group's rhythms for this person's."
            )
    if share is not None and share < 0.5:
        failed[PRIOR_BOUND] = (
            "The weights rest mostly on their prior, even where the sensors see them. Do not read single "
            "connections, or take a pattern that falls with distance for a finding."
        )
    if (heard := recorded_number(fit.quality, "network_share")) is not None and heard < _FAINT_NETWORK:
        failed["is almost all background"] = (
            f"The network accounts for at most {100 * heard:.0f} % of the data at any frequency, and the "
            "background for the rest. Do not interpret its rhythms; check the lead field and the band."
        )
    if (misfit := recorded_number(fit.quality, "misfit") or 1) > LARGE_MISFIT:
        failed["does not account for all of the data"] = (
            f"The data hold structure that the model lacks, so their evidence on weights and rhythms counts "
            f"{misfit:.0f} times less. The damping, and any single region's frequency, may then "
            "change with the preprocessing: read the median frequency of a network."
        )
    return failed


def _of_the_search(fit: Fit) -> dict[str, str]:
    failed = {}
    model, persistence = (recorded_number(fit.quality, key) for key in ("heldout_r2", "persistence_r2"))
    if model is not None and persistence is not None and model < persistence:
        failed[WORSE_THAN_PERSISTENCE] = (
            f"The model predicts held-out data worse than repeating the last sample "
            f"(R² {model:.4f} against {persistence:.4f}). Do not interpret its parameters."
        )
    if fit.quality.get("plain_model_untried") is True:
        failed["takes saturating data for nearly linear"] = (
            "The data show saturation, which a fit against a group cannot follow. Fit this scan without "
            "--pool or --prior too, and see which predicts held-out data better."
        )
    if not fit.converged:
        reason = fit.quality.get("stop_reason") or "its parameters might still have changed"
        failed["did not converge"] = f"The fit has not converged: {reason}."
    if (excess := excess_loss(fit.quality)) is not None and excess > _POOR_EXCESS:
        failed["is in a poor minimum"] = (
            f"The fit stopped in a poor minimum, or the model does not suit these data: its held-out loss is "
            f"{excess:.2f} above a linear autoregression's. Look for artefacts, or try a narrower --band."
        )
    return failed


def _of_the_dynamics(fit: Fit) -> dict[str, str]:
    failed = {}
    if fit.quality.get("stable") is False:
        failed["has unstable dynamics"] = (
            "The fitted model has unstable dynamics: small disturbances grow until the activation saturates."
        )
    if runs_unlike_the_data(fit.quality):
        decibels, covariance = _free_run_errors(fit.quality)
        failed["runs unlike the data"] = (
            f"Running free, the model is unlike the data: its spectrum is {decibels:.1f} dB off, and its "
            f"covariance {100 * covariance:.0f} %. Do not simulate from it, or interpret its dynamics."
        )
    if fit.per_scan and "frequency" in fit.rhythm:
        edges = np.array([fields["band"] for fields in fit.per_scan])
        low, high, frequency = edges.min(), edges.max(), fit.rhythm["frequency"]
        if count := np.count_nonzero((frequency < _NEAR_EDGE * low) | (_NEAR_EDGE * frequency > high)):
            failed["has rhythms at the edge of its band"] = (
                f"The rhythm of {count} of {len(frequency)} regions lies at or beyond the edge of the usable "
                f"band, {low:.3g} to {high:.3g} Hz, and may be the filter's doing. Do not interpret it; "
                "use a wider band if the recording has one."
            )
        least = _NEAR_EDGE * LEAST_DAMPING * frequency
        if fit.quality.get("model") == "full" and (count := np.sum(fit.rhythm.get("damping", least) < least)):
            failed["has damping at its lower limit"] = (
                f"The damping of {count} of {len(frequency)} regions rests at the least that is allowed, "
                f"{LEAST_DAMPING:g} times the frequency. It is a limit there, and no measurement."
            )
    return failed
