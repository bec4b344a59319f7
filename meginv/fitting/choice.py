"""Which model the default recipe fits.

It is the full model, unless the data clearly saturate: tanh must improve an autoregression by a margin, and
the plain model must then beat every autoregression on held-out data. Blinks can do the first, but not the
second.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from meginv.errors import InputError
from meginv.estimation.monitor import Monitor
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper
from meginv.fitting.assembly import Result
from meginv.fitting.cautions import excess_loss
from meginv.fitting.conditions.runs import Runs, has_conditions
from meginv.fitting.full.fit import fit_full
from meginv.fitting.plain.fit import fit_plain
from meginv.fitting.saturation import nonlinear_gain
from meginv.fitting.settings import FitSettings
from meginv.spectra.observed import observe
from meginv.storage.scan import Scan

# Of `nonlinear_gain`, for each region and in all. Linear data give 0 or less, real EEG up to 0.3, and
# saturating networks of 100 regions 0.3 or more.
_SATURATES, _SATURATION_LIMITS = 0.003, (0.05, 0.3)
_DECISIVE = -0.02  # `excess_loss`; the full model is nearly linear, so it cannot beat a VAR by much more


def fit_best(scans: Sequence[Scan], settings: FitSettings, monitor: Monitor, mapper: Mapper) -> Result:
    """Raises `FilterDiverged`."""
    runs = Runs.of(scans)
    scans, observed = runs.scans, [observe(scan, settings.band) for scan in runs.scans]
    needs_full = settings.model == "full" or settings.prior is not None or settings.connectome is not None
    result, quality = None, {"seconds_dropped": sum(seen.n_dropped for seen in observed) / scans[0].sfreq}
    if settings.model == "plain" or _holds_plain_values(scans[0], settings, needs_full):
        with np.errstate(all="ignore"):
            result = fit_plain(scans, observed, settings, monitor, mapper)
    else:
        gain = max(nonlinear_gain(seen, scan.H) for seen, scan in zip(observed, scans, strict=True))
        saturates = bool(gain > np.clip(_SATURATES * len(scans[0].regions), *_SATURATION_LIMITS))
        tried = saturates and not (needs_full or has_conditions(scans) or settings.holds_loops)
        quality |= {
            "nonlinear_gain": gain,
            "plain_model_untried": saturates and not (tried or settings.model),
        }
        if tried:
            with suppress(FilterDiverged, np.linalg.LinAlgError), np.errstate(all="ignore"):
                plain = fit_plain(scans, observed, settings, monitor, mapper)
                result = plain if (excess_loss(plain.quality) or 0) < _DECISIVE else None
    result = result or fit_full(runs, observed, settings, monitor, mapper)
    result.quality |= quality
    runs.spread(result)
    return result


def _holds_plain_values(scan: Scan, settings: FitSettings, needs_full: bool) -> bool:
    """Held values mean what they meant in the model that they are from. A scan's Q is the plain model's."""
    of_the_scan = "Q" in settings.fixed and scan.Q is not None
    holds = of_the_scan or (
        settings.holds_loops and settings.start is not None and not settings.start.sources
    )
    if holds and needs_full:
        raise InputError(
            "The values to hold are those of a model with one rhythm in each region, which the full model is "
            "not. Leave out --fix, or else --model full and --connectome."
        )
    return holds
