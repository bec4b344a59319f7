"""From scans to a fit, and which model the default recipe fits.

It is the full model, unless the data clearly saturate: tanh must improve an autoregression by a margin, and
the plain model must then beat every autoregression on held-out data. Blinks can do the first, but not the
second.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import scipy.fft
import scipy.linalg
from threadpoolctl import threadpool_limits

from meginv.errors import FitError, InputError, logger
from meginv.estimation.monitor import Monitor
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper, meanwhile, thread_mapper
from meginv.estimation.time_domain.windows import count_samples
from meginv.fitting.assembly import Result, assemble, source_baselines
from meginv.fitting.cautions import excess_loss
from meginv.fitting.conditions.runs import Runs, has_conditions, labelled
from meginv.fitting.full.fit import fit_full
from meginv.fitting.plain.fit import fit_as_published, fit_plain
from meginv.fitting.plain.start import looks_even
from meginv.fitting.pooling import contribute
from meginv.fitting.settings import FitSettings, check_compatible
from meginv.model.interface import keep_freed_memory
from meginv.spectra.epochs import Epochs, without_flat_stretches
from meginv.spectra.observed import Observed, filled_like_the_data, observe
from meginv.storage.fit import FitRecord
from meginv.storage.prior import Contribution, GroupPrior
from meginv.storage.scan import Scan

_N_SAMPLES, _N_LAGS = 24_000, 3  # enough to choose a model, and cheap beside fitting one
_N_PATTERNS = 12  # of the errors, the most predictable, that are tested
_TANH_GAIN = 2.0  # on signals of unit size

# Of `nonlinear_gain`, for each region and in all. Linear data give 0 or less, and real EEG up to 0.3.
_SATURATION_PER_REGION, _SATURATION_LIMITS = 0.003, (0.05, 0.3)
# Behind MEG's lead field a saturating network gives only 0.15. So does some real EEG, but it is not even.
_SATURATION_IF_EVEN = 0.1
# Of `excess_loss`. The full model is nearly linear, so it cannot beat a VAR by much more.
_PLAIN_MODEL_WINS_BELOW = -0.02


def nonlinear_gain(observed: Observed, H: np.ndarray, mapper: Mapper) -> tuple[float, bool]:
    """Give how far tanh of the minimum-norm sources lowers an autoregression's held-out loss, per sample.

    Linear data give zero or less, since the extra terms only fit noise. Also say whether it shows saturation.
    """
    n_epochs = -(-_N_SAMPLES // observed.training.n_times)
    m, to_sources = len(H), np.linalg.pinv(H, 1e-3) @ np.linalg.inv(observed.whitener)
    to_sources = (to_sources / np.abs(to_sources).max()).astype(np.float32)

    def samples_and_signals(epochs: Epochs) -> tuple[np.ndarray, np.ndarray]:
        y = filled_like_the_data(observed, epochs).y
        rows, times = np.nonzero(epochs.tapers[:, _N_LAGS:] > 0)
        past = y[rows[:, None], times[:, None] + _N_LAGS - np.arange(_N_LAGS + 1)]
        # The hidden population lags its region by about a quarter of a cycle, as the region's slope leads it.
        signals = np.stack([past[:, 1], past[:, 1] - past[:, 3]], 1).reshape(-1, m) @ to_sources.T
        return past.reshape(len(past), -1), signals.reshape(len(past), -1)

    parts = list(
        mapper(samples_and_signals, [observed.training.sample(n_epochs), observed.held_out[:n_epochs]])
    )
    sizes = parts[0][1].std(0)
    gains = _TANH_GAIN / np.maximum(sizes, 1e-9 * sizes.max() + 1e-30)

    def moments_of(part: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        rows = np.concatenate([part[0], np.tanh(gains * part[1])], axis=1, dtype=float)
        return rows.T @ rows / len(rows)

    moments, covariances = np.array(list(mapper(moments_of, parts))), []
    gram = moments[0] + np.diag(1e-6 * np.diag(moments[0]) + 1e-6 / len(parts[0][0]))
    for last in (_N_LAGS + 1) * m, len(gram):
        to_errors = np.vstack([np.eye(m), -np.linalg.solve(gram[m:last, m:last], gram[m:last, :m])])
        covariances.append(to_errors.T @ moments[:, :last, :last] @ to_errors + 1e-9 * np.eye(m))
    patterns = scipy.linalg.eigh(covariances[1][0], covariances[0][0])[1][:, :_N_PATTERNS]
    linear, nonlinear = (np.einsum("ik,ij,jk->k", patterns, pair[1], patterns) for pair in covariances)
    gain = float(np.log(linear / nonlinear).cumsum().max())
    if gain > _SATURATION_IF_EVEN and looks_even(observed.whitener @ H, moments[0]):
        return gain, True
    return gain, bool(gain > np.clip(_SATURATION_PER_REGION * H.shape[1], *_SATURATION_LIMITS))


def fit_best(scans: Sequence[Scan], settings: FitSettings, monitor: Monitor, mapper: Mapper) -> Result:
    """Fit the full model, or the plain one if it is chosen or the data saturate. Raises `FilterDiverged`."""
    runs = Runs.of(scans)
    scans, observed = runs.scans, [observe(scan, settings.band) for scan in runs.scans]
    needs_full = settings.model == "full" or settings.prior is not None or settings.connectome is not None
    result, quality = None, {"seconds_dropped": sum(seen.n_dropped for seen in observed) / scans[0].sfreq}
    if settings.model == "plain" or _holds_plain_values(scans[0], settings, needs_full):
        with np.errstate(all="ignore"):
            result = fit_plain(scans, observed, settings, monitor, mapper)
    else:
        each = (nonlinear_gain(seen, scan.H, mapper) for seen, scan in zip(observed, scans, strict=True))
        gain, saturates = map(max, zip(*each, strict=True))
        tried = saturates and not (needs_full or has_conditions(scans) or settings.holds_loops)
        quality |= {
            "nonlinear_gain": gain,
            "plain_model_untried": saturates and not (tried or settings.model),
        }
        if tried:
            with suppress(FilterDiverged, np.linalg.LinAlgError), np.errstate(all="ignore"):
                plain = fit_plain(scans, observed, settings, monitor, mapper)
                result = plain if (excess_loss(plain.quality) or 0) < _PLAIN_MODEL_WINS_BELOW else None
    result = result or fit_full(runs, observed, settings, monitor, mapper)
    result.quality |= quality
    runs.spread(result)
    return result


def _holds_plain_values(scan: Scan, settings: FitSettings, needs_full: bool) -> bool:
    """Say whether the held values need the plain model.

    Held values mean what they meant in the model that they are from. A scan's Q is the plain model's.
    """
    of_the_start = settings.holds_loops and settings.start is not None and not settings.start.sources
    holds = of_the_start or ("Q" in settings.fixed and scan.Q is not None)
    if holds and needs_full:
        raise InputError(
            "The values to hold are those of a model with one rhythm in each region, which the full model is "
            "not. Leave out --fix, or else --model full and --connectome."
        )
    return holds


def fit_scans(
    scans: Sequence[Scan],
    settings: FitSettings | None = None,
    monitor: Monitor | None = None,
    threads: int = 1,
) -> FitRecord:
    """Fit one model to one scan, or jointly to several of one person. `threads` changes no number."""
    settings = settings or FitSettings()
    with _fitting(scans, settings, threads) as mapper:
        scans, seconds_flat = without_flat_stretches(labelled(scans, settings.conditions))
        recipe = fit_as_published if settings.recipe == "paper" else fit_best
        baselines = meanwhile(mapper, lambda: source_baselines(scans[0]))
        result = recipe(scans, settings, monitor or Monitor(), mapper)
        result.quality["seconds_flat"] = seconds_flat
        logger.info("Fitted the %s model to %s.", result.quality["model"], scans[0].subject)
        return assemble(scans, result, baselines(), settings)


def contribution_of(
    scans: Sequence[Scan], settings: FitSettings, monitor: Monitor | None = None, threads: int = 1
) -> Contribution:
    """Give what one person's scans tell a group that is being pooled."""
    with _fitting(scans, settings, threads) as mapper:
        return contribute(without_flat_stretches(scans)[0], settings, monitor or Monitor(), mapper)


@contextmanager
def _fitting(scans: Sequence[Scan], settings: FitSettings, threads: int) -> Iterator[Mapper]:
    """Check the scans, set up the threads, and turn a divergence into a `FitError`."""
    if not scans:
        raise InputError("There is no scan to fit. Give at least one.")
    check_compatible(scans, settings)
    keep_freed_memory()
    with threadpool_limits(1), scipy.fft.set_workers(threads), thread_mapper(threads) as mapper:
        try:
            yield mapper
        except (FilterDiverged, np.linalg.LinAlgError) as error:
            remedy = (
                "Hold fewer values fixed, or fit without an earlier fit to start from."
                if settings.fixed or settings.start
                else "Check the recording for large artefacts, or try another seed."
            )
            n_samples = count_samples([scan.segments for scan in scans])
            raise FitError(f"the fit to {n_samples} samples diverged: {error}. {remedy}") from error


def settings_like(fit: FitRecord) -> FitSettings:
    """Give settings that treat other data as this fit's were, without what the user supplied."""
    recorded = fit.settings
    return FitSettings(
        recipe=recorded.get("recipe", "fast"),
        seed=recorded.get("seed", 0),
        iterations=recorded.get("iterations"),
        distance_prior=bool(recorded.get("distance_prior")) and fit.positions is not None,
        band=tuple(recorded["band"]) if recorded.get("band") else None,
        prior=GroupPrior.kept_in(fit),
        model=recorded.get("model"),
    )
