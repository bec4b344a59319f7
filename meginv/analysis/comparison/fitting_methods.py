"""The sentences of a methods paragraph that say how one or more fits were made."""

from collections import Counter

from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.wording import counted, span
from meginv.analysis.results.methods import REMOVED
from meginv.fitting.cautions import PRIOR_BOUND

_MODELS = {
    "full": "gave each region an alpha, a beta and a theta rhythm above an aperiodic floor. It allowed for "
    "background activity without resonances and for errors in the lead field. It was fitted to the "
    "cross-spectra by the likelihood of Whittle (1953), under priors that were smooth over the cortex and "
    "centred on the person's own spectral peaks. The weights (effective connectivity) had a prior whose "
    "sparseness and sign were learned from the data. A pathway counted as confirmed if held-out data "
    "favoured it over no connection, over its reverse, and over itself in time-reversed data.",
    "outdated": "gave each region rhythms beside a background and an error in the lead field, and was "
    "fitted to the cross-spectra by the likelihood of Whittle (1953).",
    "plain": (
        "was that of Singh et al. (2021), with white process and sensor noise and no background. It was "
        "fitted by backpropagation through an extended Kalman filter with one covariance for all stretches "
        "of data, under a normal prior on the weights."
    ),
    "paper": (
        "was that of Singh et al. (2021), and was fitted as published: by minibatches of backpropagation "
        "through an extended Kalman filter."
    ),
    "unknown": "was fitted by a method that is not recorded.",
}


def fitting_methods(members: list[Member]) -> list[str]:
    """From the recordings to the fits. What holds for only some of them says for how many."""
    first, seconds = members[0], [member.measures["seconds"] for member in members]
    sentences = [
        *_for_some([member.preparation for member in members]),
        f"The data, at {first.sfreq:g} Hz, were reduced to "
        f"{span([one.measures['rank'] for one in members])} components of the lead field.",
        f"We fitted a network of {len(first.regions)} regions, each with an excitatory and an inhibitory "
        "population (Singh et al., 2021)"
        + (
            f", to {span(seconds, 3)} s of data{' in each fit' * (len(members) > 1)}."
            if all(seconds)
            else "."
        ),
    ]
    if bands := [member.band for member in members if member.band]:
        low, high = (span(edges, 3) for edges in zip(*bands, strict=True))
        sentences.append(
            f"Frequencies from {low} Hz up to {high} Hz were used, less any that held a notch, mains noise "
            "or another narrow line. Stretches with bursts were left out."
        )
    counts = Counter(member.method for member in members)
    for method in (method for method in _MODELS if method in counts):
        which = "The model" if len(counts) == 1 else f"In {counted(counts[method], 'fit')}, the model"
        sentences.append(f"{which} {_MODELS[method]}")
    if staged := [one.measures for one in members if one.measures["harmonic"] is not None]:
        harmonics, saturated = (sum(bool(one[name]) for one in staged) for name in ("harmonic", "saturation"))
        sentences.append(
            "A last stage fitted the second harmonic of each region's alpha rhythm, the gain and offset of "
            "the activation, and the weights, by backpropagation through an extended Kalman filter with a "
            "steady gain. A term was kept only if some epochs predicted it in others. It found a harmonic "
            f"in {counted(harmonics, 'fit')} and saturation in {saturated}, and changed the weights by at "
            f"most {100 * max(one['filter_stage_moved_weights'] or 0 for one in staged):.1f} %."
        )
    sentences += _for_some([member.choices for member in members])
    if n_bound := sum(PRIOR_BOUND in member.flags for member in members):
        sentences.append(
            f"In {counted(n_bound, 'fit')}, the weights between regions rested mostly on their prior."
        )
    versions = sorted({member.version for member in members if member.version})
    return sentences + [f"Fitting used meginv {' and '.join(versions)}."] * bool(versions)


def _for_some(of_each: list[tuple[str, ...]]) -> list[str]:
    counts = Counter(sentence for own in of_each for sentence in own)
    sentences: list[str] = []
    for text, n in counts.items():
        if n < len(of_each):
            sentences.append(f"In {n} of the {len(of_each)} fits, {text[0].lower()}{text[1:]}")
        elif sentences and text.startswith(REMOVED) and sentences[-1].startswith(REMOVED):
            sentences[-1] = f"{sentences[-1][:-1]}; {text.removeprefix(REMOVED)}"
        else:
            sentences.append(text)
    return sentences
