"""Each region's rhythms and spectrum, how sure they are, and whether the data show them at all."""

import numpy as np

from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.likelihood import TermModel
from meginv.fitting.activity import (
    BANDS,
    RegionalActivity,
    band_frequencies,
    beta_of_one_rhythm,
    imaginary_coherency,
)
from meginv.model.anatomy import bell
from meginv.model.interface import Arrays
from meginv.model.linearised import LinearNetwork
from meginv.model.terms.background import Background
from meginv.model.terms.parts import IncoherentParts
from meginv.model.terms.rhythms import OnlyRhythm, Rhythm
from meginv.model.terms.source import Source

_STEP = 0.5  # Hz, of the stored spectrum
# The posterior takes the background, the head and the weights as known, and the model as right. What they add
# to each relative error was set on simulated brains; docs/trust.md gives the coverage on others.
_ALLOWANCE = {"frequency": 0.015, "damping": 0.13, "beta_frequency": 0.024, "power": 0.38}
_ALLOWANCE_FOR_ONE = _ALLOWANCE | {"frequency": 0.055, "damping": 0.08}
_OTHER_ALLOWANCE = 0.1
_NEIGHBOURHOOD = 0.035  # metres; the prior pools regions this near, so their evidence is pooled too
_SHOWN_AT, _LEAST_PROMINENCE = 3.0, 0.4  # standard deviations; of the rest of the spectrum at the peak


def regional_activity(
    model: TermModel, network: LinearNetwork, unit: float, sfreq: float, to_physical: float
) -> RegionalActivity:
    """`unit` leads from the model's own units to `network`'s, and `to_physical` to the lead field's."""
    curvature = Curvature(model)
    curvature.use_priors()
    setting, sources, main = model.settings[0], model.every(Source), model.first(Rhythm)
    to_hertz, density = sfreq / setting.sfreq, 2 / sfreq * to_physical**2
    allowance = _ALLOWANCE_FOR_ONE if isinstance(main, OnlyRhythm) else _ALLOWANCE
    n_rows, n = len(curvature.covariance) // network.n, network.n
    covariance = np.einsum("aibi->abi", curvature.covariance.reshape(n_rows, n, n_rows, n))
    first_rows = dict(zip(sources, np.cumsum([0] + [len(source.centre) for source in sources]), strict=False))

    def relative_error(angles: np.ndarray, of: list[Source], over: list[Source]) -> np.ndarray:
        """Of the mean power of some sources without their inputs, over that of others if any."""
        slopes = {s: s.power_derivatives(model.values[s], angles).mean(1) for s in sources}
        power = {s: s.power(s.bounded(model.values[s]), angles).mean(0) for s in sources}
        totals = [sum(power[s] for s in some) + 1e-300 for some in (of, over)]
        slope = np.concatenate(
            [slopes[s] * ((s in of) / totals[0] - (s in over) / totals[1]) for s in sources]
        )
        return np.hypot(
            np.sqrt(np.einsum("ai,abi,bi->i", slope, covariance, slope).clip(0)), allowance["power"]
        )

    rhythm, uncertainty = Arrays(), Arrays()
    for source in sources:
        for name, measure in source.measures(source.bounded(model.values[source])).items():
            key, unit = (
                name if source is main else f"{source.name}_{name}",
                to_hertz if isinstance(source, Rhythm) else 1,
            )
            variance = (
                covariance[(first_rows[source] + measure.row,) * 2]
                + allowance.get(key, _OTHER_ALLOWANCE) ** 2
            )
            rhythm[key], uncertainty[key] = unit * measure.values, unit * measure.slope * np.sqrt(variance)
    del rhythm["frequency"], rhythm["damping"]  # those of the stored loop, which may be held

    low, high = setting.frequencies[[0, -1]]
    frequencies = np.arange(np.floor(low), np.ceil(high) + _STEP / 2, _STEP).clip(
        _STEP / 2, setting.sfreq / 2
    )
    angles = 2 * np.pi * frequencies / setting.sfreq
    parts = _spectra_by_source(model, network, unit, angles)
    total = np.sum(list(parts.values()), 0)
    for source in sources if len(sources) > 1 else []:
        share = rhythm[f"{source.name}_share"] = parts[source.name].sum(0) / total.sum(0)
        uncertainty[f"{source.name}_share"] = share * relative_error(angles, [source], sources)
    for band in BANDS:
        in_band = 2 * np.pi * band_frequencies(band, sfreq) / sfreq
        power = rhythm[f"{band}_power"] = density * np.sum(
            list(_spectra_by_source(model, network, unit, in_band).values()), 0
        ).mean(0)
        uncertainty[f"{band}_power"] = power * relative_error(in_band, sources, [])

    shown = {source.name: is_shown(source, curvature) for source in model.every(Rhythm)}
    if "beta" not in shown:
        rhythm["beta_frequency"], fast = beta_of_one_rhythm(
            to_hertz * np.exp(main.bounded(model.values[main])[0])
        )
        shown["beta"] = fast & shown["alpha"]
        uncertainty["beta_frequency"] = np.where(fast, uncertainty["frequency"], np.ptp(BANDS["beta"]) / 4)
    spectrum = {name: density * power for name, power in (parts | {"total": total}).items()}
    cross = network.seen_through(np.eye(n), 2 * np.pi * band_frequencies("alpha", sfreq) / sfreq).mean(0)
    return RegionalActivity(
        rhythm,
        spectrum | {"frequencies": frequencies * to_hertz},
        imaginary_coherency(cross),
        shown,
        uncertainty,
    )


def _spectra_by_source(model: TermModel, network: LinearNetwork, unit: float, angles: np.ndarray) -> Arrays:
    """The mean spectrum of a region's parts. What another region sends counts under its source there."""
    transfer, n_contrasts = network.transfer(angles), len(model.settings[0].parts)
    within = (
        sum(np.exp(model.values[term][0]) for term in model.every(IncoherentParts))
        * n_contrasts
        / (n_contrasts + 1)
    )
    own = {s.name: s.power(s.bounded(model.values[s]), angles) for s in model.every(Source)}
    if len(own) == 1:  # its noise may be correlated between regions
        coupled = ((transfer @ network.own_spectra(angles)) * transfer.conj()).real.sum(2) / unit**2
        return {name: coupled + within * power for name, power in own.items()}
    return {
        name: (np.abs(transfer) ** 2 @ power[..., None])[..., 0] + within * power
        for name, power in own.items()
    }


def is_shown(rhythm: Rhythm, curvature: Curvature) -> np.ndarray:
    """Where it stands out, and neither the background nor the other sources could take its place."""
    model = curvature.model
    setting, spectra = model.settings[0], model.spectra(0, coupled=False)
    distances = setting.anatomy.distances
    near = bell(distances / _NEIGHBOURHOOD) if distances.any() else np.eye(len(distances))
    peak, total = (
        rhythm.power(rhythm.bounded(model.values[rhythm]), setting.angles),
        spectra.power.astype(float),
    )
    rivals = [
        term.spectrum(setting.angles, spectra)[None, :, None] + 0 * total
        for term in model.every(Background, 0)
    ]
    rivals += [
        s.power_derivatives(model.values[s], setting.angles) for s in model.every(Source) if s is not rhythm
    ]
    # The root of the information on each neighbourhood's power, by band.
    sized = total[:, :, None] * curvature.overlaps[0] * total[:, None]
    root = np.sqrt(((near @ sized) * near).sum(2).clip(0) * len(model.settings)) / total
    others, own = (np.concatenate(rivals) * root).T, (peak * root).T[..., None]
    others /= np.linalg.norm(others, axis=1, keepdims=True) + 1e-300
    score = np.linalg.norm(own - others @ (np.linalg.pinv(others, 1e-3) @ own), axis=(1, 2))
    return (score > _SHOWN_AT) & (peak > _LEAST_PROMINENCE * (total - peak)).any(0)
