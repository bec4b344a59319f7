"""Which model the default recipe fits.

The full model's filter takes tanh to be nearly straight, and the plain model has no background. So the plain
one is tried only where the data show that tanh saturates, and kept only if it predicts held-out data better.
"""

from collections.abc import Callable, Sequence

import numpy as np

from meginv.estimation.monitor import Monitor, Progress
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper
from meginv.fitting.assembly import Result
from meginv.fitting.cautions import POOR_EXCESS, excess_loss
from meginv.fitting.conditions.runs import Runs, has_conditions
from meginv.fitting.data.observed import Observed, observe
from meginv.fitting.data.saturation import nonlinear_gain
from meginv.fitting.full.fit import fit_full
from meginv.fitting.plain.fit import fit_plain
from meginv.fitting.settings import FitSettings
from meginv.model.interface import Arrays
from meginv.storage.scan import Scan

# Of `nonlinear_gain`. Linear data give 0 or less, real EEG up to 0.3, and saturating networks of 100 regions
# 0.3 or more; smaller ones give less.
_MAY_SATURATE, _SATURATES = 0.05, 0.3
_DECISIVE = -0.02  # `excess_loss`; the full model is nearly linear, so it cannot beat a VAR by much more


def fit_best(scans: Sequence[Scan], settings: FitSettings, monitor: Monitor, mapper: Mapper) -> Result:
    """Raises `FilterDiverged`."""
    runs = Runs.of(scans)
    scans = runs.scans
    observed = [observe(scan, settings.band) for scan in scans]
    if settings.model == "plain":
        with np.errstate(all="ignore"):
            return _finished(fit_plain(scans, observed, settings, monitor, mapper), runs, observed)
    nonlinearity = max(nonlinear_gain(seen, scan.H) for seen, scan in zip(observed, scans, strict=True))
    saved = monitor.restore()

    def try_plain(stage: int) -> list[Result]:
        try:
            with np.errstate(all="ignore"):
                return [fit_plain(scans, observed, settings, _Stage(monitor, saved, stage), mapper)]
        except (FilterDiverged, np.linalg.LinAlgError):
            return []  # the full model may still suit the data

    plain_first = nonlinearity > np.clip(_SATURATES * len(scans[0].regions) / 100, _MAY_SATURATE, _SATURATES)
    needs_terms = settings.prior is not None or settings.connectome is not None or has_conditions(scans)
    may_be_plain = not (settings.model or needs_terms)
    results = try_plain(0) if plain_first and may_be_plain else []
    if not results or _excess(results[0]) > _DECISIVE:
        results.append(fit_full(runs, observed, settings, _Stage(monitor, saved, 1), mapper))
        # Blinks can pass for saturation, and a cohort's fits compare only if all are of one model.
        # Real brains have several rhythms, though, so saturation with only one is likely the network's own.
        quality = results[-1].quality
        in_doubt = (
            quality["filter_stage_gain"] > 0
            or quality["rhythms"] == "one"
            or _excess(results[-1]) > POOR_EXCESS
        )
        if not in_doubt:
            results = results[-1:]
        elif nonlinearity > _MAY_SATURATE and not plain_first and may_be_plain:
            results += try_plain(2)
    best = min(results, key=_excess)
    best.quality |= {
        "nonlinear_gain": nonlinearity,
        "plain_model_untried": bool(plain_first and not (may_be_plain or settings.model)),
    }
    return _finished(best, runs, observed)


def _finished(result: Result, runs: Runs, observed: Sequence[Observed]) -> Result:
    result.quality["seconds_dropped"] = sum(seen.n_dropped for seen in observed) / runs.scans[0].sfreq
    runs.spread(result)
    return result


def _excess(result: Result) -> float:
    excess = excess_loss(result.quality)
    return np.inf if excess is None else excess


class _Stage(Monitor):
    """Marks each saved state with its stage. A stage before the saved one runs again, and saves nothing."""

    def __init__(self, inner: Monitor, saved: Arrays | None, number: int) -> None:
        self._inner, self._saved, self._number = inner, saved, number
        self._saved_number = -1 if saved is None else int(saved["stage"].item())

    def restore(self) -> Arrays | None:
        return self._saved if self._saved_number == self._number else None

    def update(self, progress: Progress, state: Callable[[], Arrays]) -> None:
        def marked() -> Arrays:
            if self._saved is not None and self._saved_number > self._number:
                return self._saved
            return state() | {"stage": np.array(self._number)}

        self._inner.update(progress, marked)
