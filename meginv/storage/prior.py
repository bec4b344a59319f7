"""A group's prior, and what one scan contributes to it."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from meginv.errors import InputError
from meginv.storage import hdf5
from meginv.storage.checks import Shape, checked_group
from meginv.storage.described import Described, rhythm_facts
from meginv.storage.fit import RHYTHM_FIELDS, FitRecord
from meginv.storage.migrations import migrate_distribution

PRIOR_FILE = Path("group/prior.h5")  # within the folder of a pooled cohort
_GROUPS = ("distribution", "params", "rhythm", "uncertainty", "spread")
_PATTERN = "pattern_"
_MOST_LOG = 20.0  # of a pattern; far beyond any brain, and safe to exponentiate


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
        shapes: dict[str, Shape] = {"Wp": (n, n), "Wr": (n, n), "weights": (2, n, n)}
        shapes |= dict.fromkeys((*RHYTHM_FIELDS, "alpha_shown"), (n,))
        patterns = [name for name in self.distribution if name.startswith(_PATTERN)]
        shapes |= dict.fromkeys(patterns, (None, n))
        for group in _GROUPS:
            setattr(self, group, checked_group(group, getattr(self, group), shapes))
        remedy = "Make it again with `meginv fit --pool`."
        if missing := [name for name in (f"{_PATTERN}alpha", "weights") if name not in self.distribution]:
            raise InputError(f"`distribution/{missing[0]}` is missing. {remedy}")
        if max(np.abs(self.distribution[name]).max() for name in patterns) > _MOST_LOG:
            raise InputError(f"`distribution` holds impossible values. {remedy}")

    def pattern(self, source: str) -> np.ndarray | None:
        """Give how that source's parameters vary over the regions in this group, with a row for each."""
        return self.distribution.get(_PATTERN + source)

    def _facts(self) -> dict[str, object]:
        people = self.quality.get("n_people", "not stated")
        size = f"{len(self.regions)}, at {self.sfreq:g} Hz"
        return {"people": people, "regions": size, **rhythm_facts(self.rhythm)}

    def digest(self) -> str:
        """Give a hash that is the same for any two priors that give the same fits."""
        parts = (np.asarray(value, "<f8").tobytes() for _, value in sorted(_used(self.distribution).items()))
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def for_a_fit(self) -> dict[str, np.ndarray]:
        """Give what a fit keeps: enough to repeat it, and to set its rhythms against the group's."""
        spreads = {f"{name}_spread": self.spread[name] for name in self.rhythm if name in self.spread}
        size = {name: np.array(self.quality.get(name, 0)) for name in ("n_people", "seconds_per_scan")}
        return self.distribution | self.rhythm | spreads | size

    @classmethod
    def kept_in(cls, fit: FitRecord) -> Self | None:
        return cls(regions=fit.regions, sfreq=fit.sfreq, distribution=_used(fit.group)) if fit.group else None


def _used(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: value for name, value in fields.items() if name.startswith((_PATTERN, "weights"))}


def write_prior(prior: GroupPrior, path: str | Path) -> None:
    """Write a group's prior, whole or not at all."""
    with hdf5.creating(Path(path), "prior") as file:
        hdf5.write_fields(file, vars(prior))


def prior_file(given: Path) -> Path:
    """Find the file, if its folder or its cohort's was given."""
    return next((path for path in (given / "prior.h5", given / PRIOR_FILE) if path.is_file()), given)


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
        found = hdf5.read_fields(file, GroupPrior)
        migrate_distribution(found["distribution"])
        return GroupPrior(**found)


@dataclass(eq=False)
class Contribution:
    """`fitting.pooling.contribution` says what the arrays are."""

    arrays: dict[str, np.ndarray]
    provenance: dict[str, Any] = field(default_factory=dict)


def write_contribution(contribution: Contribution, path: Path) -> None:
    with hdf5.creating(path, "contribution") as file:
        hdf5.write_fields(file, vars(contribution))


def read_contribution(path: Path) -> Contribution:
    with hdf5.opening(path, "contribution") as file:
        return Contribution(**hdf5.read_fields(file, Contribution))
