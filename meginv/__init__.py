"""Fit excitatory/inhibitory brain network models to MEG and EEG recordings.

The names in `__init__.pyi`, and those of `meginv.general`, are the public interface.
"""

import lazy_loader

__version__ = "0.7.0"

# Imported on first use, so that `meginv --help` and a fit load neither MNE nor Matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
