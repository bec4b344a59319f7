"""From scans to a fit."""

import warnings
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from meginv.errors import FitError, InputError
from meginv.estimation.batches import count_samples
from meginv.estimation.estimate import Estimate
from meginv.estimation.fast_recipe import fit_fast
from meginv.estimation.monitor import Monitor
from meginv.estimation.riccati import FilterDiverged
from meginv.estimation.threads import Mapper, thread_mapper, usable_cores
from meginv.fitting.assembly import assemble
from meginv.fitting.ei_parametrisation import EIParametrisation
from meginv.fitting.settings import FitSettings
from meginv.fitting.start import looks_even
from meginv.fitting.supplied import Start, check_compatible, make_start, pair_kinds
from meginv.fitting.units import Standardised, standardise
from meginv.model.ei_network import EINetwork
from meginv.storage.fit import Fit
from meginv.storage.scan import Scan

_PAPER_LIMITS = {"decay": (1e-3, 1 - 1e-3), "s": (1e-3, np.inf)}  # keep tau above 1, and gains positive


def fit_scan(
    scan: Scan | Sequence[Scan],
    *,
    recipe: str = "fast",
    seed: int = 0,
    iterations: int | None = None,
    mask: np.ndarray | None = None,
    distance_prior: bool = False,
    fixed: Sequence[str] = (),
    start: Fit | None = None,
) -> Fit:
    """`meginv fit` as a function. Several scans of one person are fitted jointly.

    `mask[i, j]` is False where region j cannot act on region i. What the command would warn of is
    raised as a UserWarning, and listed in the fit's `quality["warnings"]`.
    """
    settings = FitSettings(
        recipe=recipe,
        seed=seed,
        iterations=iterations,
        mask=mask,
        distance_prior=distance_prior,
        fixed=(fixed,) if isinstance(fixed, str) else tuple(fixed),
        start=start,
    )
    fit = fit_scans([scan] if isinstance(scan, Scan) else scan, settings, threads=usable_cores())
    for warning in fit.quality["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return fit


def fit_scans(
    scans: Sequence[Scan],
    settings: FitSettings | None = None,
    monitor: Monitor | None = None,
    threads: int = 1,
) -> Fit:
    """Fit one model to one scan, or jointly to several of one person. `threads` changes no number."""
    if not scans:
        raise InputError("There is no scan to fit. Give at least one.")
    settings = settings or FitSettings()
    check_compatible(scans, settings)
    with threadpool_limits(1), thread_mapper(threads) as mapper:
        units = [standardise(scan) for scan in scans]
        start = make_start(scans, units, settings)
        try:
            estimate = _estimate(scans[0], units, start, settings, monitor, mapper)
            return assemble(scans, units, start, estimate, settings)
        except (FilterDiverged, np.linalg.LinAlgError) as error:
            remedy = (
                "Hold fewer values fixed, or fit without an earlier fit to start from."
                if settings.fixed or settings.start
                else "Check the recording for large artefacts, or try another seed."
            )
            n_samples = count_samples([scan.segments for scan in scans])
            raise FitError(f"the fit to {n_samples} samples diverged: {error}. {remedy}") from error


def settings_like(fit: Fit) -> FitSettings:
    """Settings that treat other data as this fit's data were, leaving out what the user supplied."""
    recorded = fit.settings
    return FitSettings(
        recipe=recorded.get("recipe", "fast"),
        seed=recorded.get("seed", 0),
        iterations=recorded.get("iterations"),
        distance_prior=bool(recorded.get("distance_prior")) and fit.positions is not None,
    )


def _estimate(
    scan: Scan,
    units: Sequence[Standardised],
    start: Start,
    settings: FitSettings,
    monitor: Monitor | None,
    mapper: Mapper,
) -> Estimate:
    data = [part.data for part in units]
    if settings.recipe == "paper":
        from meginv.estimation.paper_recipe import PaperSettings, fit_paper  # SciPy takes a while to load

        recipe = PaperSettings(settings.iterations or PaperSettings.iterations)
        with threadpool_limits(1):  # SciPy has brought its own BLAS
            return fit_paper(
                EINetwork,
                start.system,
                data,
                recipe,
                held=start.held,
                limits=_PAPER_LIMITS,
                seed=settings.seed,
                monitor=monitor,
                mapper=mapper,
            )
    mask = None if settings.mask is None else np.asarray(settings.mask, bool)
    even = looks_even(units[0])
    # Where the model describes the data badly, a sparse prior would mistake its errors for connections.
    kinds = pair_kinds(scan, settings) if even or settings.distance_prior else None
    parametrisation = EIParametrisation(start.system, start.held, mask, kinds, anchored=not even)
    return fit_fast(
        parametrisation,
        data,
        seed=settings.seed,
        max_iterations=settings.iterations,
        good_start=settings.start is not None or not even,
        monitor=monitor,
        mapper=mapper,
    )
