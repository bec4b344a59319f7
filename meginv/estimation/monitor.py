"""How a running fit reports its progress and hands over what is needed to resume it."""

from collections.abc import Callable
from dataclasses import dataclass

from meginv.errors import logger
from meginv.model.interface import Arrays


@dataclass(frozen=True)
class Progress:
    iteration: int
    share_done: float  # of the expected work, from 0 to 1; a fit that stops by itself may end early
    loss: float  # per sample


class Monitor:
    """Does nothing. Subclasses show progress, keep checkpoints, or stop a fit by raising."""

    def restore(self) -> Arrays | None:
        """A state that `update` was offered by this same fit, or None to begin afresh."""
        return None

    def update(self, progress: Progress, state: Callable[[], Arrays]) -> None:
        """Called after each iteration. A fit resumed from `state()` gives exactly the same numbers.

        A fit that is quicker to begin again gives an empty state.
        """


class LoggedProgress(Monitor):
    def update(self, progress: Progress, state: Callable[[], Arrays]) -> None:
        logger.info(
            "Iteration %d: loss %.4f, about %.0f %% done.",
            progress.iteration,
            progress.loss,
            100 * progress.share_done,
        )
