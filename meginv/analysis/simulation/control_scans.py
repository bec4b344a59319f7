"""A fit's scans again, with another network in the head."""

from dataclasses import replace
from typing import Any

import numpy as np

from meginv.analysis.simulation.from_fit import stored_lengths
from meginv.analysis.simulation.scan import simulate_scan
from meginv.analysis.simulation.stand_in_brains import sampled_activity
from meginv.fitting.cautions import recorded_number
from meginv.fitting.stored_model import FittedScan, background_of, fitted_scans, model_of
from meginv.model.model import Model
from meginv.storage.fit import Fit
from meginv.storage.scan import Scan


def control_scans(fit: Fit, brain: Model, name: str, rng: np.random.Generator) -> list[Scan]:
    """Measured with the lead field, surroundings and length that the fit found for each of its scans.

    Each says of itself only what the real scan said, so its fit has the same errors to find.
    """
    first, heads = np.array(stored_lengths(fit)), fitted_scans(fit)
    # Of a joint fit's further scans, the paper's recipe stores only the total length.
    n_samples = (recorded_number(fit.quality, "seconds_of_data") or 0) * fit.sfreq
    further = np.rint((n_samples / first.sum() - 1) / max(len(heads) - 1, 1) * first).astype(int).clip(1)
    is_paper = fit.settings.get("recipe") == "paper"
    knew_Q = "Q" in fit.settings.get("fixed", ()) or (is_paper and fit.provenance.get("scan_had_Q"))
    before, after = sampled_activity(model_of(fit)), sampled_activity(brain)
    scans = []
    for k, head in enumerate(heads):
        H = head.measurement.H
        # H is known only up to a factor. This one leaves the signal as far above the noise as it was.
        factor = float(np.linalg.norm(before @ H.T) / np.linalg.norm(after @ H.T))
        fields = head.fields | {
            name: factor * head.fields[name] for name in {"part_patterns"} & set(head.fields)
        }
        scan = simulate_scan(
            brain,
            seed=int(rng.integers(2**63)),
            H=H * factor,
            R=head.measurement.R,
            sfreq=fit.sfreq,
            segment_lengths=head.fields.get("segment_lengths", further if k else first).tolist(),
            subject=f"{fit.subject}-null",
            scan=f"{fit.scan}-{name}",
            regions=fit.regions,
            surroundings=replace(head.measurement, background=background_of(fields, brain)),
        )
        stated = _stated_head(head, factor) | head.stated_filters(fit.sfreq)
        scans.append(replace(scan, Q=brain.Q if knew_Q else None, positions=fit.positions, **stated))
    return scans


def _stated_head(head: FittedScan, factor: float) -> dict[str, Any]:
    H = factor * head.stated_H
    stated = {"H": H, "R": head.fields.get("stated_R", head.measurement.R)}
    for name in "parts", "motion":
        if f"stated_{name}" in head.fields:
            stated[f"leadfield_{name}"] = factor * head.fields[f"stated_{name}"]
            stated |= {"leadfield": H, "projection": np.eye(len(H))}
    return stated
