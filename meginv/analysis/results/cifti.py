"""Values by region as CIFTI-2 files on the fs_LR 32k cortex, for Connectome Workbench."""

from collections.abc import Sequence

import numpy as np
from nibabel import cifti2

from meginv.model.interface import Arrays

_HEMISPHERES = ("CortexLeft", "CortexRight")


def cifti_files(values: Arrays, regions: Sequence[str], labels: np.ndarray, note: str) -> dict[str, bytes]:
    """The content of a "dscalar" file, with a value per vertex, and of a "pscalar", with one per region.

    `labels` has a row per hemisphere, with each vertex's index into `regions`, or -1.
    """
    sides = [
        cifti2.BrainModelAxis.from_mask(side >= 0, name)
        for side, name in zip(labels, _HEMISPHERES, strict=True)
        if (side >= 0).any()  # CIFTI allows no empty structure
    ]
    vertices = sum(sides[1:], sides[0])
    region_of_vertex = labels[labels >= 0]
    parcels = cifti2.ParcelsAxis.from_brain_models(
        [(name, vertices[region_of_vertex == index]) for index, name in enumerate(regions)]
    )
    maps, table = cifti2.ScalarAxis(list(values)), np.array(list(values.values()), np.float32)
    return {
        "dscalar": _content(table[:, region_of_vertex], (maps, vertices), "ConnDenseScalar", note),
        "pscalar": _content(table, (maps, parcels), "ConnParcelScalr", note),
    }


def _content(table: np.ndarray, axes: tuple[cifti2.Axis, cifti2.Axis], intent: str, note: str) -> bytes:
    image = cifti2.Cifti2Image(table, axes)
    image.nifti_header.set_intent(intent, name=intent)
    image.header.matrix.metadata = cifti2.Cifti2MetaData({"Description": note})
    return image.to_bytes()
