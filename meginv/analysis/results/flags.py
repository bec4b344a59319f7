"""What a reader must be told about a fit before trusting it."""

from typing import Any

import numpy as np

from meginv.storage.fit import Fit

SCORES = {
    "heldout_r2": "This model",
    "persistence_r2": "Repeating the last sample",
    "var1_r2": "Linear autoregression, VAR(1)",
    "var5_r2": "Linear autoregression, VAR(5)",
}
WORSE_THAN_PERSISTENCE = "predicts worse than repeating the last sample"
_CONSEQUENCES = {
    WORSE_THAN_PERSISTENCE: ", so do not interpret its parameters",
    "did not converge": ", so its parameters might still have changed",
    "has unstable dynamics": ": small disturbances grow until the activation saturates",
}
SIMULATED = "The data are simulated: nothing here describes a real brain."
TEMPLATE = (
    "A template anatomy stood in for the person's own MRI, so activity may be credited to the wrong regions."
)


def recorded_number(record: dict[str, Any], key: str) -> float | None:
    """A finite number from one of a fit's records, which other programs may fill as they like."""
    value = record.get(key)
    return float(value) if isinstance(value, int | float) and np.isfinite(value) else None


def scan_provenance(fit: Fit) -> dict[str, Any]:
    record = fit.provenance.get("scan")
    return record if isinstance(record, dict) else {}


def data_notices(fit: Fit) -> list[str]:
    """Whether the data were simulated, or seen through a template anatomy."""
    record = scan_provenance(fit)
    return [SIMULATED] * bool(record.get("simulated")) + [TEMPLATE] * (record.get("anatomy") == "template")


def quality_flags(fit: Fit) -> list[str]:
    """Short phrases that follow "the fit ...", one for each check that it failed."""
    model, persistence = (recorded_number(fit.quality, key) for key in ("heldout_r2", "persistence_r2"))
    failed = {
        WORSE_THAN_PERSISTENCE: model is not None and persistence is not None and model < persistence,
        "did not converge": not fit.converged,
        "has unstable dynamics": fit.quality.get("stable") is False,
    }
    return [flag for flag, applies in failed.items() if applies]


def fitter_warnings(fit: Fit) -> list[str]:
    """The fitter's own warnings, without those that `quality_flags` repeats."""
    stored = fit.quality.get("warnings")
    warnings = map(str, stored if isinstance(stored, list) else [])
    return [text for text in warnings if "repeating the last sample" not in text and "converge" not in text]


def cautions(fit: Fit) -> list[str]:
    """Everything above, as sentences."""
    sentences = [f"This fit {flag}{_CONSEQUENCES[flag]}." for flag in quality_flags(fit)]
    if recorded_number(fit.quality, "heldout_r2") is None:
        sentences.append("The file holds no held-out score, so nothing shows that it predicts its data.")
    return [*sentences, *fitter_warnings(fit), *data_notices(fit)]
