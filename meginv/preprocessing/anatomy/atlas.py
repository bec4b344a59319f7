"""An atlas: a region for every vertex of a cortical mesh."""

from dataclasses import dataclass

import numpy as np

from meginv.errors import InputError
from meginv.meshes.template import ATLAS_NAME, bundled, region_names

N_32K, N_4K = 32492, 4002  # vertices per hemisphere of the fs_LR meshes


@dataclass(frozen=True, eq=False)
class Atlas:
    """`labels` holds, for the left and the right hemisphere, each vertex's index into `regions`, or -1."""

    name: str
    regions: tuple[str, ...]
    labels: tuple[np.ndarray, np.ndarray]
    warnings: tuple[str, ...] = ()
    carried: np.ndarray | None = None  # its labels on fs_LR 32k, if it lies on a person's own mesh

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.labels[0]), len(self.labels[1])

    def on_32k(self) -> np.ndarray | None:
        """The labels of both hemispheres on fs_LR 32k, if it is known how the two meshes correspond."""
        if self.sizes[0] != self.sizes[1] or self.carried is not None:
            return self.carried
        labels = np.array(self.labels)
        if self.sizes[0] in (N_32K, N_4K):
            return labels if self.sizes[0] == N_32K else labels[:, bundled("nearest_4k")]
        # Each finer mesh of fsaverage begins with the vertices of fsaverage5.
        is_average = self.sizes[0] in (10242, 40962, 163842)
        return np.take_along_axis(labels, bundled("32k_in_fsaverage5"), 1) if is_average else None

    def on_mesh(self, sizes: tuple[int, int]) -> np.ndarray:
        """The labels of both hemispheres of a mesh with so many vertices in each."""
        if self.sizes == sizes:
            return np.concatenate(self.labels)
        if self.sizes == (N_32K, N_32K) and sizes == (N_4K, N_4K):
            return np.concatenate([side[bundled("nearest_32k")] for side in self.labels])
        raise self.mismatch(sizes)

    def mismatch(self, sizes: tuple[int, int]) -> InputError:
        return InputError(
            f"the atlas {self.name} labels {self.sizes[0]} left and {self.sizes[1]} right vertices, but the "
            f"cortex has {sizes[0]} and {sizes[1]}. Give --atlas a label file made for this mesh"
            + (", or for fs_LR 32k." if sizes == (N_4K, N_4K) else ".")
        )


def bundled_atlas() -> Atlas:
    left, right = bundled("labels_32k") - 1
    return Atlas(ATLAS_NAME, region_names(), (left, right))
