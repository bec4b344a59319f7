"""Values by region as MNE's source estimates on fsaverage."""

from typing import TYPE_CHECKING

import numpy as np

from meginv.errors import InputError
from meginv.meshes.template import HasRegions, bundled, labels_32k

if TYPE_CHECKING:
    import mne


def source_estimate(values: np.ndarray, owner: HasRegions, step: float = 1.0) -> "mne.SourceEstimate":
    """`values` has a row for each region. They are spread over the vertices only when those are read."""
    import mne  # which a fit never needs

    if (labels := labels_32k(owner)) is None:
        raise InputError(
            "The file does not say where its regions lie. Make the scan with `meginv preprocess --atlas`, "
            "and fit it again."
        )
    sides = np.take_along_axis(labels, bundled("fsaverage5_in_32k"), 1)
    spread = (sides[sides >= 0, None] == np.arange(len(values))).astype(values.dtype)
    vertices = [np.flatnonzero(side >= 0) for side in sides]
    return mne.SourceEstimate((spread, values), vertices, 0, step, "fsaverage")
