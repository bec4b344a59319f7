"""Every measure that meginv reports, with its words, unit and scale.

Files, tables, tests and pages all work from this table. A name stands for one scale and one unit everywhere.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Literal

import numpy as np

from meginv.errors import InputError

BANDS = {"theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (15.0, 28.0)}  # Hz
POWER_UNIT = "A²/m²/Hz"  # of a dipole moment, in A·m, for each square metre of cortex
LOG_RATIO = "ln ratio"

_BAND = {band: f"The {band} band was {low:g} to {high:g} Hz." for band, (low, high) in BANDS.items()}
_POWER = "Power was the mean of a region's modelled spectrum over a band, and was log-transformed."
_SHARE = "A share was the part of a region's power that one rhythm contributed."
_COHERENCY = "Imaginary coherency (Nolte et al., 2004) came from the model's cross-spectra."
_WEIGHTS = (
    "Wp and Wr were the weights of one region's activity on another's excitatory and inhibitory populations."
)
_NORMALISED = "Normalised measures were taken against the participant's median region."


@dataclass(frozen=True)
class Measure:
    """`words` name it within a sentence, `meaning` explains it in a caption, and `methods` in a paper."""

    words: str
    meaning: str
    unit: str = ""
    of: Literal["region", "connection", "plain model", "experiment"] = "region"
    is_logged: bool = False  # averaged over conditions, correlated and tested as its logarithm
    is_signed: bool = False  # drawn with zero in the middle
    needs: str = ""  # the rhythm without which it means nothing
    by_default: bool = True  # tested and compared without being named
    relative_to: str = ""  # the measure of which it is each region's difference from the median region
    formula: Callable[[Mapping[str, np.ndarray]], np.ndarray] | None = None  # from those that a fit stores
    at: str = ""  # the unit of the time or frequency at which an experiment reaches it
    methods: tuple[str, ...] = ()  # sentences; one that several tested measures share is said once

    @property
    def effect_unit(self) -> str:
        """That of a difference on the scale on which it is tested."""
        return LOG_RATIO if self.is_logged else self.unit


def _power(band: str, *remarks: str) -> Measure:
    meaning = "The mean of a region's spectrum from {:g} to {:g} Hz.".format(*BANDS[band])
    return Measure(
        f"{band} power", meaning, POWER_UNIT, is_logged=True, methods=(_POWER, _BAND[band], *remarks)
    )


def _frequency(rhythm: str, by_default: bool = True) -> Measure:
    meaning = f"The frequency of a region's {rhythm} rhythm."
    return Measure(f"{rhythm} frequency", meaning, "Hz", needs=rhythm, by_default=by_default)


def _damping(rhythm: str, by_default: bool = True) -> Measure:
    meaning = f"Half the width of a region's {rhythm} peak, so lower is sharper."
    methods = ("Damping was half the width of a rhythm's spectral peak.",)
    return Measure(f"{rhythm} damping", meaning, "Hz", needs=rhythm, by_default=by_default, methods=methods)


def _share(source: str, by_default: bool = True) -> Measure:
    meaning = f"The {source} part of a region's power, from 0 to 1."
    return Measure(f"{source} share", meaning, by_default=by_default, methods=(_SHARE,))


def _outflow(band: str, coherency: str) -> Measure:
    meaning = f"How far a region leads all others in {band}, as its summed imaginary coherency."
    words, summed = (
        f"{band} outflow",
        "A region's outflow was the sum of its imaginary coherency with all others.",
    )
    methods = _COHERENCY, _BAND[band], summed
    return Measure(words, meaning, is_signed=True, formula=lambda fit: fit[coherency].sum(0), methods=methods)


def _lagged_coherence(band: str) -> Measure:
    meaning = "The model's imaginary coherency from {:g} to {:g} Hz, positive where the source leads."
    words, meaning = f"{band} imaginary coherency", meaning.format(*BANDS[band])
    methods = _COHERENCY, _BAND[band]
    return Measure(words, meaning, of="connection", is_signed=True, by_default=False, methods=methods)


def _weight(name: str, population: str) -> Measure:
    meaning = (
        f"Effective connectivity: the weight of a region's activity on another's {population} population."
    )
    return Measure(name, meaning, "per sample", "connection", is_signed=True, methods=(_WEIGHTS,))


def _predicted(words: str, unit: str, at: str = "") -> Measure:
    return Measure(words, f"The {words}, as the model predicts it.", unit, "experiment", at=at)


_LOCAL = {
    "Wp_self": "Excitation of a region's excitatory population by itself.",
    "Wr_self": "Excitation of a region's inhibitory population by its excitatory one.",
    "Jp": "Inhibition of the excitatory population.",
    "Jr": "Inhibition of the inhibitory population.",
    "tau_p": "Divisor of the excitatory state at each sample; nearer 1 is slower.",
    "tau_r": "Divisor of the inhibitory state at each sample; nearer 1 is slower.",
    "s_p": "Gain of the excitatory activation.",
    "s_r": "Gain of the inhibitory activation.",
    "c_p": "Offset of the excitatory activation.",
    "c_r": "Offset of the inhibitory activation.",
}
MEASURES = {
    "frequency": _frequency("alpha"),
    "damping": _damping("alpha"),
    "beta_frequency": _frequency("beta"),
    "beta_damping": _damping("beta", by_default=False),
    "theta_frequency": _frequency("theta", by_default=False),
    "theta_damping": _damping("theta", by_default=False),
    "alpha_power": _power("alpha"),
    "beta_power": _power("beta", "Beta power included any harmonic of alpha."),
    "theta_power": _power("theta"),
    "harmonic_share": Measure(
        "harmonic share", "The part of beta power that is alpha's second harmonic.", methods=(_SHARE,)
    ),
    "alpha_share": _share("alpha"),
    "beta_share": _share("beta"),
    "theta_share": _share("theta"),
    "aperiodic_share": _share("aperiodic", by_default=False),
    "aperiodic_exponent": Measure("aperiodic exponent", "How steeply the floor under the rhythms falls."),
    "aperiodic_knee": Measure("aperiodic knee", "Where that floor begins to fall.", "Hz", by_default=False),
    "outflow": _outflow("alpha", "lagged_coherence"),
    "beta_outflow": _outflow("beta", "beta_lagged_coherence"),
    "balance": Measure(
        "E/I balance",
        "From −1, where a region's activity returns to it only as inhibition, to 1, only as excitation.",
        is_signed=True,
    ),
    "Wp": _weight("Wp", "excitatory"),
    "Wr": _weight("Wr", "inhibitory"),
    "strength": Measure(
        "connection strength",
        "The sum of the sizes of Wp and Wr, so that weights of opposite sign do not cancel in a mean.",
        "per sample",
        "connection",
        by_default=False,
        methods=(_WEIGHTS, "A connection's strength was the sum of their absolute values."),
    ),
    "lagged_coherence": _lagged_coherence("alpha"),
    "beta_lagged_coherence": _lagged_coherence("beta"),
    "peak_response": _predicted("peak response", "ratio", "s"),
    "peak_intact_response": _predicted("peak response without the lesion", "ratio", "s"),
    "peak_lesion_effect": _predicted("peak effect of the lesion", "ratio", "s"),
    "driven_power_change": _predicted("change in power at the sine's frequency", "dB", "Hz"),
    **{f"{band}_power_change": _predicted(f"change in {band} power", "dB") for band in BANDS},
    "peak_gain": _predicted("peak gain to the target", "ratio", "Hz"),
    **{name: Measure(name, meaning, of="plain model") for name, meaning in _LOCAL.items()},
}
MEASURES |= {
    f"relative_{name}": replace(
        MEASURES[name],
        words=f"median-normalised {MEASURES[name].words}",
        meaning=f"A region's {MEASURES[name].words} against that of the person's median region.",
        unit=MEASURES[name].effect_unit,
        is_logged=False,
        is_signed=True,
        relative_to=name,
        methods=(*MEASURES[name].methods, _NORMALISED),
    )
    for name in ("frequency", "damping", "alpha_power", "beta_power")
}

WEIGHTS = "Wp", "Wr"
RHYTHM = "frequency", "damping"  # of a region's own loop, which every model has
LOCAL = tuple(_LOCAL)
# For each band: the matrix of who leads whom, and the sums of its columns.
LEADS = {"alpha": ("lagged_coherence", "outflow"), "beta": ("beta_lagged_coherence", "beta_outflow")}


def derived(stored: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give the measures that have a formula, but for those whose ingredients are not stored."""
    values: dict[str, np.ndarray] = {}
    for name, measure in MEASURES.items():
        with suppress(KeyError):
            values |= {name: measure.formula(stored)} if measure.formula else {}
    return values


def in_own_units(compared: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Undo the logarithm of the measures that are compared as such."""
    return {name: np.exp(own) if MEASURES[name].is_logged else own for name, own in compared.items()}


def measure_named(name: str) -> str:
    """Give the key for a user's spelling. Alpha's measures may be written with or without `alpha_`."""
    keys = {key.casefold(): key for key, one in MEASURES.items() if one.of in ("region", "connection")}
    plain = "_".join(name.casefold().replace("-", " ").split())
    for spelling in plain, plain.removeprefix("log_"), plain.replace("alpha_", ""):
        if spelling in keys:
            return keys[spelling]
    near = get_close_matches(plain, keys.values(), 4, 0.4) or ["alpha_power", "frequency"]
    raise InputError(f"There is no measure {name}. Give a name such as {', '.join(near)}.")


def scales_with_power(name: str) -> bool:
    """Say whether it is a power or a share of one, whose errors are factors."""
    return name in MEASURES and (MEASURES[name].is_logged or name.endswith("_share"))


def label(name: str, unit: str | None = None) -> str:
    """Give a measure's words and unit for an axis or a heading. Any other name stays as it is."""
    words, own = (MEASURES[name].words, MEASURES[name].unit) if name in MEASURES else (name, "")
    return f"{words} ({unit})" if (unit := own if unit is None else unit) else words
