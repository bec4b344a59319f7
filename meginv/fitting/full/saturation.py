"""Running the filter stage after the spectral ones, and refining the model if it finds saturation."""

from collections.abc import Sequence

import numpy as np

from meginv.fitting.data.epochs import Epochs
from meginv.fitting.data.observed import Observed
from meginv.fitting.full.filter_stage import Activations, FilterStage
from meginv.fitting.full.network_form import Linearisation
from meginv.fitting.full.stages import Stages
from meginv.fitting.full.stored import fitted_head
from meginv.model.terms.rhythms import Rhythm


def fit_saturation(
    stages: Stages, wide: Sequence[Observed]
) -> tuple[Activations, list[Epochs], dict[str, float]]:
    """Also gives the held-out epochs less what saturation predicts, and how far the stage moved the fit."""
    before, first = Linearisation.of(stages.model), _filter_stage(stages, 0, wide[0])
    held_out = [one.observed.held_out for one in stages.scans]
    gain = 0.0 if stages.supplied.holds_params or stages.search.exhausted else first.fit()
    if gain:
        for k, one in enumerate(stages.scans):
            stage = _filter_stage(stages, k, wide[k]) if k else first
            stage.adopt(first)
            one.setting.data = one.observed.bands.cross_spectra(stage.straightened(one.observed.training))
            held_out[k] = stage.straightened(held_out[k])
        stages.refine()
    activations, after = first.activations(gain), Linearisation.of(stages.model)
    moved = np.linalg.norm(after.weights - before.weights) / (np.linalg.norm(before.weights) + 1e-300)
    record = {
        "filter_stage_gain": gain / len(stages.model.settings[0].H),
        "filter_stage_moved_weights": moved,
        "filter_stage_moved_frequency": np.sqrt(np.mean((after.angles() / before.angles() - 1) ** 2)),
        "saturation": 1 - np.mean(activations.slope / activations.s),
    }
    return activations, held_out, {name: float(value) for name, value in record.items()}


def _filter_stage(stages: Stages, k: int, wide: Observed) -> FilterStage:
    """To this filter, all that is not the main loops' is white, and as strong as it is at their rhythm."""
    model, main = stages.model, stages.model.first(Rhythm)
    H, spectra = fitted_head(model, k)[0], model.spectra(k, coupled=False)
    band = np.abs(spectra.angles - stages.angle_and_rate()[0]).argmin()
    whole = (spectra.S / spectra.gain)[band].real.astype(float)
    own = H * main.power(main.bounded(model.values[main]), spectra.angles[[band]])[0] @ H.T
    values, vectors = np.linalg.eigh(whole - own)
    R = vectors * values.clip(1e-3 * np.trace(whole) / len(H)) @ vectors.T
    return FilterStage(Linearisation.of(model), H, R, stages.scans[k].observed, wide)
