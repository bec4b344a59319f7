"""What a fit holds of each of its scans, and of their conditions."""

from dataclasses import dataclass, field
from urllib.parse import unquote

import h5py
import numpy as np

from meginv.errors import InputError
from meginv.measures import LEADS
from meginv.storage import hdf5
from meginv.storage.checks import Arrays, Shape, checked_group

_FEWEST = {"filter_gain": 3, "loudness": 1, "segment_lengths": 1}  # values in each list of positive numbers
_REQUIRED = "stated_H", "band", "band_gaps", *_FEWEST
_BACKGROUND = "background_covariances", "background_spectra", "part_patterns"


@dataclass(kw_only=True, eq=False, repr=False)
class Activity:
    """What is reported of the regions' activity, in a whole fit or in one condition. `Fit` explains it.

    Power is per Hz, in the square of the unit in which the scan's lead field takes activity.
    """

    rhythm: Arrays = field(default_factory=dict)
    uncertainty: Arrays = field(default_factory=dict)
    spectrum: Arrays = field(default_factory=dict)
    minimum_norm: Arrays = field(default_factory=dict)
    lagged_coherence: np.ndarray | None = None
    beta_lagged_coherence: np.ndarray | None = None

    @property
    def leads(self) -> Arrays:
        """Give the lagged coherences that it holds, under the names of their measures."""
        return {name: own for name, _ in LEADS.values() if (own := getattr(self, name)) is not None}


@dataclass(kw_only=True, eq=False, repr=False)
class Condition(Activity):
    """The model in one condition. Its fields mean what those of a `Fit` do.

    `uncertainty` is that of the condition's deviation from the whole fit. For the difference between two
    conditions, take the root of the sum of their squares.
    """

    seconds: float = 0.0
    params: Arrays = field(default_factory=dict)
    sources: Arrays = field(default_factory=dict)
    Q: np.ndarray | None = None
    data_spectrum: np.ndarray | None = None  # at the fit's `diagnostics["frequencies"]`

    def __repr__(self) -> str:
        return f"<Condition | {self.seconds:.1f} s>"

    def check(self, name: str, n_regions: int) -> None:
        checked_group(f"condition_models/{name}", self.leads, {"*": (n_regions, n_regions)})
        shapes = {"slope": (2 * n_regions,), "*": (n_regions,)}
        checked_group(f"conditions/{name}", self.minimum_norm | self.rhythm, shapes)


@dataclass(kw_only=True, eq=False, repr=False)
class Blocks:
    """Each stretch of one condition, in order of time, estimated without knowing its condition.

    `changes` has a row for each block: a measure's deviation from the whole fit by region, with powers as
    logarithms; and for Wp and Wr, the mean deviation between each two networks. Names that begin with
    `minimum_norm_` hold what minimum-norm sources show in the block. A weight is the whole fit's times
    one plus the entry of `weight_factors` that `factor_of` gives for its connection.
    """

    conditions: tuple[str, ...]
    runs: np.ndarray  # numbered from 0
    seconds: np.ndarray
    changes: Arrays
    factor_of: np.ndarray | None = None

    def __post_init__(self) -> None:
        arrays = {"runs": self.runs, "seconds": self.seconds} | self.changes
        checked_group(
            "blocks",
            arrays,
            {name: (len(self.conditions), *np.shape(own)[1:]) for name, own in arrays.items()},
        )
        factors = self.changes.get("weight_factors")
        if factors is not None and not np.isin(np.asarray(self.factor_of), range(len(factors.T))).all():
            raise InputError("`blocks/factor_of` must number the `weight_factors`. Make the fit again.")


def no_such_condition(name: str, conditions: dict[str, Condition]) -> InputError:
    if not conditions:
        return InputError(
            "it has no conditions. Label them with `meginv preprocess --condition`, and fit again."
        )
    return InputError(f"it has no condition {name}. Choose from: {', '.join(conditions)}.")


def write_conditions(file: h5py.File, conditions: dict[str, Condition], blocks: Blocks | None) -> None:
    if conditions:
        file.create_group("conditions", track_order=True)
    for name, condition in conditions.items():
        key = name.replace("%", "%25").replace("/", "%2F") if name != "." else "%2E"
        file.create_group(f"conditions/{key}").update(condition.rhythm)
        hdf5.write_fields(file, {f"condition_models/{key}": vars(condition) | {"rhythm": None}})
    if blocks is not None:
        factor_of = None if blocks.factor_of is None else blocks.factor_of.astype(np.int32)
        hdf5.write_fields(file, {"blocks": vars(blocks) | {"factor_of": factor_of}})


def read_conditions(file: h5py.File, rhythms: dict[str, Arrays]) -> dict[str, Condition]:
    """Join each condition's rhythms, from the group `conditions`, to its model if the file has that."""
    models = hdf5.read_field(file, "condition_models") if "condition_models" in file else {}
    return {unquote(key): Condition(rhythm=own, **models.get(key, {})) for key, own in rhythms.items()}


def checked_per_scan(k: int, fields: Arrays, H_shape: tuple[int, ...]) -> Arrays:
    """Check what a fit holds of scan k, and give it as arrays."""
    m = H_shape[0]
    shapes: dict[str, Shape] = {
        "stated_H": H_shape,
        "stated_R": (m, m),
        "stated_parts": (*H_shape, None),
        "stated_motion": (*H_shape, 6),
        "band": (2,),
        "band_gaps": (None, 2),
        "background_covariances": (None, m, m),
        "background_spectra": (len(fields.get("background_covariances", ())), None),
        "leakage_mixings": (len(fields.get("leakage_spectra", ())), m, m),
        "leakage_spectra": (len(fields.get("leakage_mixings", ())), None),
        "part_patterns": (*H_shape, None),
        **dict.fromkeys(_FEWEST, (None,)),
    }
    required = _REQUIRED + (_BACKGROUND if set(_BACKGROUND) & set(fields) else ())
    checked = checked_group(f"per_scan/{k}", fields, shapes, required)
    checked["segment_lengths"] = checked["segment_lengths"].astype(int)
    for name, fewest in _FEWEST.items():
        if len(checked[name]) < fewest or checked[name].min() <= 0:
            raise InputError(f"`per_scan/{k}/{name}` must hold positive numbers. Make the fit again.")
    return checked
