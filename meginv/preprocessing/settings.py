"""Everything that decides what a scan file holds, besides the recording."""

import difflib
import math
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from meginv.errors import InputError
from meginv.storage.checks import checked_conditions, checked_pair

TEMPLATE = "template"
FILE_OPTIONS = ("trans", "forward", "atlas", "config", "head_shape", "empty_room")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One field for each option of `meginv preprocess`; docs/preprocess.md explains them."""

    source: str = "rmegpreproc"
    anatomy: str | None = None
    trans: Path | None = None
    forward: Path | None = None
    atlas: Path | None = None
    config: Path | None = None
    head_shape: Path | None = None
    empty_room: Path | None = None
    modality: str | None = None
    montage: str | None = None
    sfreq: float = 500.0
    max_condition: float = 100.0
    band: tuple[float, float] | None = None
    notch: float | None = None
    span: tuple[float, float] | None = None
    clean: bool = False
    conditions: dict[str, tuple[str, ...]] | None = None  # the marks of each
    window: tuple[float, float] | None = None

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Settings":
        """Accept strings for paths and lists for pairs, as Python callers give them."""
        options = {"conditions" if name == "condition" else name: value for name, value in options.items()}
        known = [field.name for field in fields(cls)]
        for name in options.keys() - set(known):
            nearest = difflib.get_close_matches(name, known, 1, 0)[0]
            raise InputError(f"There is no option `{name}`. Did you mean `{nearest}`?")
        kinds: dict[str, Any] = {
            "anatomy": str,
            "montage": str,
            "sfreq": float,
            "max_condition": float,
            "notch": float,
        }
        kinds |= dict.fromkeys(FILE_OPTIONS, Path)
        given = {name: value for name, value in options.items() if value is not None}
        for name in given.keys() & kinds.keys():
            try:
                given[name] = kinds[name](given[name])
            except (TypeError, ValueError):
                wanted = "a number" if kinds[name] is float else "a path"
                raise InputError(f"`{name}` is {given[name]!r}. Give {wanted}.") from None
        return cls(**given)

    def __post_init__(self) -> None:
        if self.source not in ("rmegpreproc", "raw"):
            raise InputError(f"--source is {self.source}. Choose rmegpreproc or raw.")
        if self.modality not in (None, "meg", "eeg"):
            raise InputError(f"--modality is {self.modality}. Choose meg or eeg.")
        if not 0 < self.sfreq < math.inf:
            raise InputError(f"--sfreq is {self.sfreq:g}. Give a positive rate in Hz.")
        if not 1 <= self.max_condition < math.inf:
            raise InputError(f"--max-condition is {self.max_condition:g}. Give a finite number of 1 or more.")
        if self.notch is not None and not (self.notch == 0 or 1 <= self.notch < math.inf):
            raise InputError(f"--notch is {self.notch:g}. Give the mains frequency in Hz, or 0 for none.")
        for name, unit in ("band", "Hz"), ("span", "seconds"):
            object.__setattr__(self, name, checked_pair(f"--{name}", getattr(self, name), unit))
        object.__setattr__(self, "conditions", checked_conditions(self.conditions, "mark", "move=T1,T2"))
        object.__setattr__(self, "window", checked_pair("--window", self.window, "seconds", -math.inf))
        if self.window and not all(map(math.isfinite, self.window)):
            raise InputError("--window has no end. Give two finite numbers of seconds.")
        if self.montage and self.modality == "meg":
            raise InputError("--montage places electrodes. Leave it out, or leave out --modality meg.")
        if self.trans and (self.forward or not self.freesurfer):
            raise InputError("--trans goes with a FreeSurfer folder as --anatomy, and not with --forward.")
        if self.forward and self.anatomy == TEMPLATE:
            raise InputError("--forward brings its own anatomy. Leave out --anatomy template.")
        if self.freesurfer and not self.freesurfer.is_dir():
            raise InputError(
                f"--anatomy {self.anatomy}: no such folder. Give a FreeSurfer subject, or `template`."
            )
        for name in FILE_OPTIONS:
            path = getattr(self, name)
            if path is not None and not path.exists() and not (name == "atlas" and self.freesurfer):
                raise InputError(f"--{name.replace('_', '-')} {path}: no such file. Check the path.")

    def absolute(self) -> "Settings":
        """The same settings for a worker, which may have another working directory."""
        paths = {name: getattr(self, name) for name in FILE_OPTIONS}
        changes: dict[str, Any] = {
            name: path.absolute() for name, path in paths.items() if path and path.exists()
        }
        if self.montage_file:
            changes["montage"] = str(self.montage_file.absolute())
        return replace(
            self, anatomy=str(self.freesurfer.absolute()) if self.freesurfer else self.anatomy, **changes
        )

    @property
    def uses_hcp_anatomy(self) -> bool:
        return self.anatomy is None and self.forward is None

    @property
    def montage_file(self) -> Path | None:
        return Path(self.montage) if self.montage and Path(self.montage).is_file() else None

    @property
    def freesurfer(self) -> Path | None:
        return None if self.anatomy in (None, TEMPLATE) else Path(str(self.anatomy))
