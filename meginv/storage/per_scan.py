"""What a fit holds of each scan that it was made from."""

import numpy as np

from meginv.errors import InputError
from meginv.storage.checks import checked_array

_REQUIRED = ("stated_H", "band", "band_gaps", "filter_gain", "loudness", "segment_lengths")
_BACKGROUND = "background_covariances", "background_spectra", "part_patterns"
_FEWEST_GAINS = 3


def checked_per_scan(
    k: int, fields: dict[str, np.ndarray], H_shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    m = H_shape[0]
    shapes: dict[str, tuple[int | None, ...]] = {
        "stated_H": H_shape,
        "stated_R": (m, m),
        "stated_parts": (*H_shape, None),
        "stated_motion": (*H_shape, 6),
        "band": (2,),
        "band_gaps": (None, 2),
        "background_covariances": (None, m, m),
        "background_spectra": (len(fields.get("background_covariances", ())), None),
        "leakage_mixings": (len(fields.get("leakage_spectra", ())), m, m),
        "leakage_spectra": (len(fields.get("leakage_mixings", ())), None),
        "part_patterns": (*H_shape, None),
    }
    for name in _REQUIRED + (_BACKGROUND if set(_BACKGROUND) & set(fields) else ()):
        if name not in fields:
            raise InputError(f"`per_scan/{k}/{name}` is missing. Make the fit again with `meginv fit`.")
    checked = {
        name: checked_array(
            f"per_scan/{k}/{name}",
            value,
            shapes.get(name, (None,) * (1 if name in _REQUIRED else np.ndim(value))),
            int if name == "segment_lengths" else float,
        )
        for name, value in fields.items()
    }
    for name, fewest in ("filter_gain", _FEWEST_GAINS), ("loudness", 1), ("segment_lengths", 1):
        if len(checked[name]) < fewest or checked[name].min() <= 0:
            raise InputError(f"`per_scan/{k}/{name}` must hold positive numbers. Make the fit again.")
    return checked
