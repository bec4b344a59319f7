"""A recording that was found, with the files that go with it, before anything is read."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from meginv.reading.stored import Stored


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """`files` maps a role, such as "data" or "room", to a file.

    Without what `lacks` names the run cannot be processed; without what `does_without` names it can.
    `opened` is MNE's Raw or Epochs, where a program gave one in place of the "data" file.
    """

    layout: Literal["file", "bids", "hcp"]
    subject: str
    scan: str
    files: dict[str, Stored]
    lacks: tuple[str, ...] = ()
    does_without: tuple[str, ...] = ()
    opened: Any = None
    task: str | None = None  # of HCP, unless it is rest

    def absolute(self) -> "Run":
        """The same run for a worker, which may have another working directory."""
        files = {role: replace(file, path=file.path.absolute()) for role, file in self.files.items()}
        return replace(self, files=files)

    @property
    def label(self) -> str:
        if self.opened is not None:
            return f"the {type(self.opened).__name__} object"
        if self.layout == "hcp":
            return f"{self.subject} {self.scan}"
        return str(self.files["data"])
