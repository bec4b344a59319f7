"""A group's prior: what a cohort's brains have in common, and how much they differ."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from meginv.errors import InputError
from meginv.storage import hdf5
from meginv.storage.checks import checked_array
from meginv.storage.described import Described, rhythm_facts
from meginv.storage.fit import RHYTHM_FIELDS, Fit

_RECORDS = ("settings", "quality", "provenance")
_GROUPS = ("distribution", "params", "rhythm", "uncertainty", "spread")
_CONNECTIONS = "chance", "size", "log_spread"  # of a group whose regions have one rhythm
_VERSION_1 = (*_CONNECTIONS, "local", "background")
_PATTERN = "pattern_"
_MOST_LOG = 20.0  # of a local coordinate or a spread; far beyond any brain, and safe to exponentiate


@dataclass(kw_only=True, eq=False, repr=False)
class GroupPrior(Described):
    """What `meginv fit --pool` learns of a group. The page on files describes every field.

    Attributes
    ----------
    params : dict
        The group's `Wp` and `Wr`, of shape (n_regions, n_regions), per sample.
    rhythm : dict
        Its `frequency`, `damping` and `beta_frequency`, of shape (n_regions,), in Hz.
    uncertainty, spread : dict
        For each of those, the standard deviation of the group's value, and that of its people about it.
    distribution : dict
        The prior itself, which is all that a fit uses.

    Examples
    --------
    >>> sorted(meginv.read_prior("group/prior.h5").params)
    ['Wp', 'Wr']
    """

    regions: tuple[str, ...]
    sfreq: float
    distribution: dict[str, np.ndarray]
    params: dict[str, np.ndarray] = field(default_factory=dict)
    rhythm: dict[str, np.ndarray] = field(default_factory=dict)
    uncertainty: dict[str, np.ndarray] = field(default_factory=dict)
    spread: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    quality: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.regions = tuple(self.regions)
        n = len(self.regions)
        shapes: dict[str, tuple[int | None, ...]] = dict.fromkeys(("chance", "Wp", "Wr"), (n, n))
        shapes |= dict.fromkeys(("size", "log_spread", "weights"), (2, n, n))
        shapes |= {"local": (3, n), "background": (None, n, n)} | dict.fromkeys(
            (*RHYTHM_FIELDS, "alpha_shown"), (n,)
        )
        shapes |= {name: (None, n) for name in self.distribution if name.startswith(_PATTERN)}
        for group in _GROUPS:
            fields = getattr(self, group).items()
            checked = {k: checked_array(f"{group}/{k}", v, shapes[k]) for k, v in fields if k in shapes}
            setattr(self, group, checked)
        given = self.distribution
        needed = [f"{_PATTERN}alpha", *(["weights"] if "weights" in given else _CONNECTIONS)]
        if missing := [name for name in (needed if self.version > 1 else _VERSION_1) if name not in given]:
            raise InputError(
                f"`distribution/{missing[0]}` is missing. Make it again with `meginv fit --pool`."
            )
        logs = [value for name, value in given.items() if name.startswith((_PATTERN, "local", "log_"))]
        possible = max(np.abs(value).max(initial=0) for value in logs) <= _MOST_LOG
        if self.of_one_rhythm:
            chance, size, log_spread = (given[name] for name in _CONNECTIONS)
            possible &= chance.min() >= 0 and chance.max() <= 1 and size.min() > 0 and log_spread.min() >= 0
        if not possible:
            raise InputError(
                "`distribution` holds impossible values. Make it again with `meginv fit --pool`."
            )

    @property
    def version(self) -> int:
        """Of the file format."""
        return 2 if any(name.startswith((_PATTERN, "weights")) for name in self.distribution) else 1

    @property
    def of_one_rhythm(self) -> bool:
        """Whether the group's regions had one rhythm each, as in every prior of format version 1."""
        return "weights" not in self.distribution

    def pattern(self, source: str) -> np.ndarray | None:
        """How that source's parameters vary over the regions in this group, with a row for each."""
        if self.version > 1 or source != "alpha":
            return self.distribution.get(_PATTERN + source)
        # Version 1 has the logarithms of the angle, of the rate above a tenth of it, and of the noise.
        log_angle, log_excess, log_noise = self.distribution["local"]
        log_rate = np.log(np.exp(log_excess) + np.exp(log_angle) / 10)
        return np.array([log_angle, log_rate, 2 * (log_noise - log_rate)])

    def _facts(self) -> dict[str, object]:
        people, size = (
            self.quality.get("n_people", "not stated"),
            f"{len(self.regions)}, at {self.sfreq:g} Hz",
        )
        return {"people": people, "regions": size, **rhythm_facts(self.rhythm)}

    def digest(self) -> str:
        """The same for any two priors that give the same fits."""
        names = _VERSION_1 if self.version == 1 else sorted(self.distribution)
        parts = (np.asarray(self.distribution[name], "<f8").tobytes() for name in names)
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def for_a_fit(self) -> dict[str, np.ndarray]:
        """What a fit keeps: enough to repeat it, and to set its rhythms against the group's."""
        spreads = {f"{name}_spread": self.spread[name] for name in self.rhythm if name in self.spread}
        size = {
            name: np.array(self.quality.get(name, 0)) for name in ("n_people", "seconds_per_scan", "misfit")
        }
        return self.distribution | self.rhythm | spreads | size

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        distribution = {
            name: value
            for name, value in fit.group.items()
            if name.startswith((*_VERSION_1, _PATTERN, "weights"))
        }
        return cls(regions=fit.regions, sfreq=fit.sfreq, distribution=distribution) if fit.group else None


def write_prior(prior: GroupPrior, path: str | Path) -> None:
    """Write a group's prior, whole or not at all."""
    with hdf5.creating(Path(path), "prior", prior.version) as file:
        file.attrs["sfreq"] = float(prior.sfreq)
        hdf5.write_names(file, "regions", prior.regions)
        for name in _RECORDS:
            hdf5.write_json(file, name, getattr(prior, name))
        for group in _GROUPS:
            for name, value in getattr(prior, group).items():
                file[f"{group}/{name}"] = value


def prior_file(given: Path) -> Path:
    return next((path for path in (given / "prior.h5", given / "group/prior.h5") if path.is_file()), given)


def read_prior(path: str | Path) -> GroupPrior:
    """Read and check the file that `meginv fit --pool` wrote as group/prior.h5.

    Parameters
    ----------
    path : path
        The file, or the folder that holds it.

    Returns
    -------
    prior : GroupPrior
        For `fit_scan(scan, prior=prior)`.

    Examples
    --------
    >>> meginv.read_prior("group/prior.h5").sfreq
    500.0
    """
    with hdf5.opening(prior_file(hdf5.as_path(path, "prior", "GroupPrior")), "prior") as file:
        fields: dict[str, Any] = {name: hdf5.read_json(file, name) for name in _RECORDS}
        fields |= {name: {key: value[()] for key, value in file.get(name, {}).items()} for name in _GROUPS}
        return GroupPrior(
            regions=hdf5.read_names(file["regions"]), sfreq=hdf5.number(file.attrs["sfreq"]), **fields
        )
