"""What each way of fitting gives back, and the paper's way, which serves every model."""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.monitor import Monitor
from meginv.estimation.time_domain.batches import Measurements
from meginv.estimation.time_domain.paper_recipe import PaperSettings, fit_paper
from meginv.estimation.time_domain.parametrisation import System
from meginv.estimation.time_domain.windows import hold_out
from meginv.general.inputs import Observations
from meginv.model.interface import Arrays, Model

PAPER_ITERATIONS = 125_000  # as in the paper's benchmark


@dataclass(frozen=True, eq=False)
class Solution:
    params: Arrays
    loss: float
    converged: bool
    stop_reason: str


def split_for_stopping(y: np.ndarray, segments: np.ndarray) -> list[Measurements]:
    return [Measurements(y, *hold_out(segments, 0.05, min(250, len(y) // 8)))]


def fit_as_published(
    model: Model,
    start: Arrays,
    free: Arrays,
    data: Observations,
    iterations: int | None,
    seed: int,
    monitor: Monitor | None = None,
) -> Solution:
    """The settings of the paper's benchmark, which holds no data back."""
    settings = PaperSettings(iterations or PAPER_ITERATIONS, n_windows=1, n_steps=16, warmup=5, rate=0.001)
    estimate = fit_paper(
        model,
        System(start, data.Q, [data.H], [data.R]),
        [Measurements(data.y, data.segments, data.segments)],
        settings,
        held={name: ~value for name, value in free.items()},
        seed=seed,
        monitor=monitor,
    )
    loss = float(np.mean(estimate.history.loss[-1000:]))
    return Solution(estimate.system.params, loss, estimate.converged, estimate.stop_reason)
