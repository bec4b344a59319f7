"""What a fit records of how the full model was reached."""

from dataclasses import asdict
from typing import Any

import numpy as np

from meginv.fitting.full.leftovers import missed_peaks, nuisance_sizes
from meginv.fitting.full.stages import Stages
from meginv.model.interface import Arrays
from meginv.model.terms.conduction import Conduction
from meginv.model.terms.rhythms import Rhythm

_SETTLED = "the loss fell by less than chance would move it"
_UNSETTLED = "the loss was still falling when the limit on iterations was reached"


def how_it_went(stages: Stages) -> dict[str, Any]:
    model, first, conduction = stages.model, stages.scans[0], stages.model.first(Conduction)
    to_hertz, lagged = first.scan.sfreq / first.observed.rate, stages.lagged
    is_learned = conduction not in model.held and first.setting.anatomy.distances.any()
    record = {
        "model": "full",
        "rhythms": "one" if stages.one_rhythm else "several",
        "weights_from": "whole spectrum" if stages.connections else "lags" if lagged else "held",
        "start": "earlier fit" if stages.supplied.settings.start else "generic",
        "stop_reason": _SETTLED if stages.search.converged else _UNSETTLED,
        "conduction_speed": conduction.speed(model.values[conduction]) * to_hertz if is_learned else None,
        "unexplained": stages.unexplained(),
        "missed_peaks": sorted(
            {round(peak * to_hertz, 1) for k in range(len(stages.scans)) for peak in missed_peaks(model, k)}
        ),
    }
    if lagged is not None:
        record |= {
            "weight_strength": lagged.strength,
            "weight_evidence": lagged.evidence,
            "weights_limited": lagged.limited,
        }
    if stages.connectome is not None:
        record |= {f"connectome_{name}": value for name, value in asdict(stages.connectome).items()}
    return record | nuisance_sizes(model, first)


def rhythm_without_data(stages: Stages, sfreq: float) -> Arrays:
    """What the fit would hold without its data, but for the overall level of each field."""
    main = stages.model.first(Rhythm)
    rows = main.bounded(main.centre + (stages.model.values[main] - main.centre).mean(1, keepdims=True))
    return dict(zip(("frequency", "damping"), np.exp(rows[:2]) * sfreq / main.setting.sfreq, strict=True))
