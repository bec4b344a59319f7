"""Each region's rhythms and spectrum, how sure they are, and whether the data show them at all."""

import numpy as np

from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.likelihood import TermModel, Values
from meginv.fitting.activity import (
    BANDS,
    RegionalActivity,
    band_frequencies,
    beta_of_one_rhythm,
    imaginary_coherency,
)
from meginv.fitting.full.units import StoredNetwork
from meginv.model.anatomy import bell
from meginv.model.interface import Arrays
from meginv.model.linearised import LinearNetwork
from meginv.model.rhythm import angle_and_rate
from meginv.model.terms.background import Background
from meginv.model.terms.parts import IncoherentParts
from meginv.model.terms.rhythms import Rhythm
from meginv.model.terms.source import Source

_NUDGE = 1e-5
_STEP = 0.5  # Hz, of the stored spectrum
# The posterior takes the background, the head and the weights as known, and the model as right. What they add
# to each relative error was set on simulated brains; docs/trust.md gives the coverage on others.
_ALLOWANCE = {"frequency": 0.015, "damping": 0.13, "beta_frequency": 0.024, "power": 0.38}
_ALLOWANCE_FOR_ONE = _ALLOWANCE | {"frequency": 0.055, "damping": 0.08}
_OTHER_ALLOWANCE = 0.1
_NEIGHBOURHOOD = 0.035  # metres; the prior pools regions this near, so their evidence is pooled too
_SHOWN_AT, _LEAST_PROMINENCE = 3.0, 0.4  # standard deviations; of the rest of the spectrum at the peak


def regional_activity(
    curvature: Curvature, stored: StoredNetwork, sfreq: float, to_physical: float
) -> RegionalActivity:
    """With its uncertainty, and the regions in which the data show each rhythm."""
    model = curvature.model
    activity, one_rhythm = regional_values(model, stored, sfreq, to_physical), len(model.every(Source)) == 1
    allowance, rhythm = _ALLOWANCE_FOR_ONE if one_rhythm else _ALLOWANCE, activity.rhythm
    for name, sd in spread_of(measure_slopes(model, sfreq), curvature.covariance).items():
        if name.endswith(("_power", "_share")):
            activity.uncertainty[name] = rhythm[name] * np.hypot(sd, allowance["power"])
        else:
            size = 1 if name.endswith("exponent") else rhythm[name]
            activity.uncertainty[name] = np.hypot(sd, size * allowance.get(name, _OTHER_ALLOWANCE))
    shown = activity.shown = {source.name: is_shown(source, curvature) for source in model.every(Rhythm)}
    if "beta" not in shown:
        fast = beta_of_one_rhythm(rhythm["frequency"])[1]
        shown["beta"] = fast & shown["alpha"]
        activity.uncertainty["beta_frequency"] = np.where(
            fast, activity.uncertainty["frequency"], np.ptp(BANDS["beta"]) / 4
        )
    return activity


def regional_values(
    model: TermModel, stored: StoredNetwork, sfreq: float, to_physical: float
) -> RegionalActivity:
    """`to_physical` leads from the model's own units to the lead field's."""
    network, density = stored.network, 2 / sfreq * to_physical**2
    frequencies, angles = _grid(model)
    parts = _spectra_by_source(model, network, stored.unit, angles)
    bands = {
        band: _spectra_by_source(model, network, stored.unit, _band_angles(band, sfreq)) for band in BANDS
    }
    rhythm = _measures(model, model.values, sfreq, parts, bands)
    rhythm |= {f"{band}_power": density * rhythm[f"{band}_power"] for band in BANDS}
    # Those of the stored loop, which may be held.
    rhythm["frequency"], rhythm["damping"] = np.multiply(
        angle_and_rate(network.params, network.slope), sfreq / (2 * np.pi)
    )
    rhythm.setdefault("beta_frequency", beta_of_one_rhythm(rhythm["frequency"])[0])
    spectrum = {
        name: density * power for name, power in (parts | {"total": np.sum(list(parts.values()), 0)}).items()
    }
    cross = network.seen_through(np.eye(network.n), _band_angles("alpha", sfreq)).mean(0)
    return RegionalActivity(
        rhythm,
        spectrum | {"frequencies": frequencies * sfreq / model.settings[0].sfreq},
        imaginary_coherency(cross),
    )


def measure_slopes(model: TermModel, sfreq: float) -> Arrays:
    """Of each measure by each row of the sources, without inputs. Powers and shares are logarithms."""
    sources, grids = model.every(Source), [_grid(model)[1], *(_band_angles(band, sfreq) for band in BANDS)]

    def powers(source: Source, value: np.ndarray) -> list[np.ndarray]:
        return [source.power(source.bounded(value), angles) + 1e-300 for angles in grids]

    def measured(source: Source, step: np.ndarray | float) -> Arrays:
        values = model.values | {source: model.values[source] + step}
        own = unchanged | {source.name: powers(source, values[source])}
        parts, *bands = ({name: power[k] for name, power in own.items()} for k in range(len(grids)))
        found = _measures(model, values, sfreq, parts, dict(zip(BANDS, bands, strict=True)))
        return {name: np.log(v) if name.endswith(("_power", "_share")) else v for name, v in found.items()}

    unchanged = {source.name: powers(source, model.values[source]) for source in sources}
    before = measured(sources[0], 0)
    after = [
        measured(source, _NUDGE * row[:, None]) for source in sources for row in np.eye(len(source.centre))
    ]
    return {name: np.array([one[name] - value for one in after]) / _NUDGE for name, value in before.items()}


def spread_of(slopes: Arrays, covariance: np.ndarray) -> Arrays:
    """Each measure's standard deviation, from the covariance of the sources' rows."""
    n_rows, n = next(iter(slopes.values())).shape
    by_region = np.einsum("aibi->abi", covariance[: n_rows * n, : n_rows * n].reshape(n_rows, n, n_rows, n))
    return {
        name: np.sqrt(np.einsum("ai,abi,bi->i", slope, by_region, slope).clip(0))
        for name, slope in slopes.items()
    }


def _grid(model: TermModel) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies of the stored spectrum, and their angles."""
    setting = model.settings[0]
    low, high = setting.frequencies[[0, -1]]
    frequencies = np.arange(np.floor(low), np.ceil(high) + _STEP / 2, _STEP).clip(
        _STEP / 2, setting.sfreq / 2
    )
    return frequencies, 2 * np.pi * frequencies / setting.sfreq


def _band_angles(band: str, sfreq: float) -> np.ndarray:
    return 2 * np.pi * band_frequencies(band, sfreq) / sfreq


def _measures(
    model: TermModel, values: Values, sfreq: float, parts: Arrays, bands: dict[str, Arrays]
) -> Arrays:
    """`parts` are the sources' spectra on the grid, and `bands` the same within each band."""
    sources, rhythm = model.every(Source), Arrays()
    for source in sources:
        unit = sfreq / model.settings[0].sfreq if isinstance(source, Rhythm) else 1
        for name, value in source.measures(source.bounded(values[source])).items():
            rhythm[name if source is sources[0] else f"{source.name}_{name}"] = unit * value
    if len(sources) > 1:
        rhythm |= {
            f"{name}_share": power.sum(0) / np.sum(list(parts.values()), (0, 1))
            for name, power in parts.items()
        }
    return rhythm | {f"{band}_power": np.sum(list(own.values()), 0).mean(0) for band, own in bands.items()}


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
