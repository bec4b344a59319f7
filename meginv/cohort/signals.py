"""An alias of `meginv.workflows.cohort.signals`."""

from meginv.workflows.cohort.signals import stopping_on_signals

__all__ = ["stopping_on_signals"]
