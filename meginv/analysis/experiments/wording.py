"""An experiment's predictions in words, for the page and the terminal."""

import numpy as np

from meginv.analysis.experiments.results import Experiment, Prediction
from meginv.meshes.networks import short_name

_N_NAMED = 3


def strongest(prediction: Prediction, left_out: np.ndarray, count: int = _N_NAMED) -> list[tuple[int, int]]:
    """The row and column of the largest value in each of the regions that have the largest."""
    sizes = np.abs(prediction.value)
    regions = [k for k in np.argsort(-sizes.max(0), kind="stable") if not left_out[k]]
    return [(int(sizes[:, k].argmax()), int(k)) for k in regions[:count]]


def findings(experiment: Experiment) -> list[str]:
    milliseconds, hertz = (
        [f"after {1000 * t:.0f} ms" for t in experiment.times],
        [f"at {f:g} Hz" for f in experiment.frequencies],
    )
    parts = (
        (experiment.response, "The other regions that respond most", experiment.stimulated, milliseconds, ""),
        (
            experiment.spectra,
            "The other regions whose power changes most"
            if experiment.stimulated.any()
            else "The regions whose power changes most",
            experiment.stimulated,
            hertz,
            " dB",
        ),
        (
            experiment.gain,
            "The places outside the target from which a sine moves it most",
            experiment.target,
            hertz,
            "",
        ),
    )
    return [
        _sentences(prediction, subject, strongest(prediction, left_out), experiment.regions, rows, unit)
        for prediction, subject, left_out, rows, unit in parts
        if prediction is not None and not left_out.all()
    ]


def _sentences(
    prediction: Prediction,
    subject: str,
    cells: list[tuple[int, int]],
    regions: tuple[str, ...],
    rows: list[str],
    unit: str,
) -> str:
    if not prediction.value[cells[0]]:
        return f"{subject}: none, since no connection carries the change."
    named = "; ".join(
        f"{short_name(regions[cell[1]])}, {prediction.value[cell]:.2g}{unit} {rows[cell[0]]} "
        f"({prediction.low[cell]:.2g} to {prediction.high[cell]:.2g})"
        for cell in cells
    )
    unsure = all(prediction.low[cell] <= 0 <= prediction.high[cell] for cell in cells)
    return (
        f"{subject}, with 90 % intervals: {named}. "
        + "All these intervals hold zero, so the fit does not settle this. " * unsure
        + f"The prior alone gives {100 * prediction.from_prior:.0f} % of this prediction."
        * (prediction.from_prior > 0.005)
    ).strip()
