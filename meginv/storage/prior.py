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
from meginv.storage.fit import Fit

_RECORDS = ("settings", "quality", "provenance")
_GROUPS = ("distribution", "params", "rhythm", "uncertainty", "spread")
_DISTRIBUTION = ("chance", "size", "log_spread", "local", "background")
N_TERMS = 6  # the most that a background has
_MOST_LOG = 20.0  # of a local coordinate or a spread; far beyond any brain, and safe to exponentiate


@dataclass(kw_only=True, eq=False, repr=False)
class GroupPrior(Described):
    """What `meginv fit --pool` learns of a group. The page on files describes every field.

    Attributes
    ----------
    params : dict
        The group's `Wp` and `Wr`, of shape (n_regions, n_regions), per sample.
    rhythm : dict
        Its `frequency` and `damping`, of shape (n_regions,), in Hz.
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
        shapes = dict(
            zip(_DISTRIBUTION, ((n, n), (2, n, n), (2, n, n), (3, n), (N_TERMS, n, n)), strict=True)
        )
        shapes |= {"Wp": (n, n), "Wr": (n, n), "frequency": (n,), "damping": (n,)}
        for group in _GROUPS:
            fields = getattr(self, group).items()
            checked = {k: checked_array(f"{group}/{k}", v, shapes[k]) for k, v in fields if k in shapes}
            setattr(self, group, checked)
        if missing := [name for name in _DISTRIBUTION if name not in self.distribution]:
            raise InputError(
                f"`distribution/{missing[0]}` is missing. Make it again with `meginv fit --pool`."
            )
        chance, size, log_spread, local, _ = (self.distribution[name] for name in _DISTRIBUTION)
        in_range = chance.min() >= 0 and chance.max() <= 1 and size.min() > 0 and log_spread.min() >= 0
        if not in_range or max(np.abs(local).max(), log_spread.max()) > _MOST_LOG:
            raise InputError(
                "`distribution` holds impossible values. Make it again with `meginv fit --pool`."
            )

    def _facts(self) -> dict[str, object]:
        people, size = (
            self.quality.get("n_people", "not stated"),
            f"{len(self.regions)}, at {self.sfreq:g} Hz",
        )
        return {"people": people, "regions": size, **rhythm_facts(self.rhythm)}

    def digest(self) -> str:
        """The same for any two priors that give the same fits."""
        parts = (np.asarray(self.distribution[name], "<f8").tobytes() for name in _DISTRIBUTION)
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def for_a_fit(self) -> dict[str, np.ndarray]:
        """What a fit keeps: enough to repeat it, and to set its rhythms against the group's."""
        spreads = {f"{name}_spread": self.spread[name] for name in self.rhythm if name in self.spread}
        size = {name: np.array(self.quality.get(name, 0)) for name in ("n_people", "seconds_per_scan")}
        return self.distribution | self.rhythm | spreads | size

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        distribution = {name: value for name, value in fit.group.items() if name in _DISTRIBUTION}
        return cls(regions=fit.regions, sfreq=fit.sfreq, distribution=distribution) if fit.group else None


def write_prior(prior: GroupPrior, path: str | Path) -> None:
    """Write a group's prior, whole or not at all."""
    with hdf5.creating(Path(path), "prior") as file:
        file.attrs["sfreq"] = float(prior.sfreq)
        hdf5.write_names(file, "regions", prior.regions)
        for name in _RECORDS:
            hdf5.write_json(file, name, getattr(prior, name))
        for group in _GROUPS:
            for name, value in getattr(prior, group).items():
                file[f"{group}/{name}"] = value


def read_prior(path: str | Path) -> GroupPrior:
    """Read and check the file that `meginv fit --pool` wrote as group/prior.h5.

    Parameters
    ----------
    path : path

    Returns
    -------
    prior : GroupPrior
        For `fit_scan(scan, prior=prior)`.

    Examples
    --------
    >>> meginv.read_prior("group/prior.h5").sfreq
    500.0
    """
    with hdf5.opening(Path(path), "prior") as file:
        fields: dict[str, Any] = {name: hdf5.read_json(file, name) for name in _RECORDS}
        fields |= {name: {key: value[()] for key, value in file.get(name, {}).items()} for name in _GROUPS}
        return GroupPrior(
            regions=hdf5.read_names(file["regions"]), sfreq=hdf5.number(file.attrs["sfreq"]), **fields
        )
