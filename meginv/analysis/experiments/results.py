"""What an experiment on a fit predicts, and its file."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from meginv.storage import hdf5


@dataclass(frozen=True, eq=False)
class Prediction:
    """An array, and how far it can be believed.

    Attributes
    ----------
    value, low, high : ndarray
        The prediction, and the bounds of its 90 % interval. They are equal if the fit holds no uncertainty.
    prior : ndarray
        What the fit would predict without its data.
    from_prior : float
        The share of the prediction's sum of squares that `prior` accounts for, from 0 to 1. Regions that
        were themselves stimulated, cut off or the target are left out of it.
    """

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    prior: np.ndarray
    from_prior: float


@dataclass(kw_only=True, eq=False, repr=False)
class Experiment:
    """The predictions of `perturb_fit`. Those that were not asked for are None.

    Attributes
    ----------
    times, frequencies : ndarray
        In seconds from the start of the stimulus, and in Hz.
    stimulus : ndarray, shape (n_times,)
        What is added to p at each sample, with a peak of 1.
    response : Prediction, shape (n_times, n_regions)
        The change in each region's p, over the stimulus's peak. With a lesion it is that of the lesioned
        network, and `intact` holds the other.
    sensors : Prediction, shape (n_times, n_channels)
        The same at the scan's `channels`, or at the fit's components if no scan was given.
    spectra : Prediction, shape (n_frequencies, n_regions)
        The change in each region's power, in dB, against the intact network without a stimulus.
    gain : Prediction, shape (n_frequencies, n_regions)
        The root mean square amplitude of the target's regions, when a sine of amplitude 1 is added to the
        column's region.
    """

    description: str
    regions: tuple[str, ...]
    times: np.ndarray
    frequencies: np.ndarray
    stimulated: np.ndarray
    target: np.ndarray
    channels: tuple[str, ...] = ()
    stimulus: np.ndarray | None = None
    response: Prediction | None = None
    intact: Prediction | None = None
    sensors: Prediction | None = None
    spectra: Prediction | None = None
    gain: Prediction | None = None
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Experiment | {self.description}>"


def write_experiment(experiment: Experiment, path: Path) -> None:
    with hdf5.creating(path, "response") as file:
        file.attrs["description"], file["frequencies"] = experiment.description, experiment.frequencies
        hdf5.write_names(file, "warnings", experiment.warnings)
        hdf5.write_names(file, "regions", experiment.regions)
        if experiment.stimulus is not None:
            file["times"], file["stimulus"] = experiment.times, experiment.stimulus
        if experiment.channels:
            hdf5.write_names(file, "channels", experiment.channels)
        for name in "response", "intact", "sensors", "spectra", "gain":
            if (prediction := getattr(experiment, name)) is not None:
                group = file if name == "response" else file.create_group(name)
                for part, value in vars(prediction).items():
                    group[name if (name, part) == ("response", "value") else part] = value
