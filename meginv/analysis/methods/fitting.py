"""The sentences of a methods paragraph that say how one or more fits were made."""

from collections import Counter

from meginv.analysis.comparison.members import Member
from meginv.analysis.methods.recording import how_prepared
from meginv.fitting.cautions import MISSES_A_PEAK, PRIOR_BOUND, recorded_number
from meginv.words import counted, in_a_list, span

_MODELS = {
    "full": "gave each region an alpha, a beta and a theta rhythm above an aperiodic component, and "
    "allowed for ocular, muscular and other background activity, sensor noise and errors in the lead "
    "field. It was fitted to the cross-spectra by maximising the Whittle (1953) likelihood, under priors "
    "that were smooth over the cortex and centred on the participant's own spectral peaks.",
    "outdated": "gave each region rhythms beside a background and an error in the lead field, and was "
    "fitted to the cross-spectra by the likelihood of Whittle (1953).",
    "plain": "was that of Singh et al. (2021), with white process and sensor noise and no background. It "
    "was fitted by backpropagation through an extended Kalman filter with one covariance for all stretches "
    "of data, under a normal prior on the weights.",
    "paper": "was that of Singh et al. (2021), and was fitted as published: by minibatches of "
    "backpropagation through an extended Kalman filter.",
    "unknown": "was fitted by a method that is not recorded.",
}
_WEIGHTS = (
    "The weights of one region's activity on another's excitatory (Wp) and inhibitory (Wr) population had "
    "a sparse prior, whose strength and sign were learned from the data."
)
_CONFIRMED = (
    "A connection counted as confirmed if held-out data favoured it over no connection, over its reverse, "
    "and over the same connection in time-reversed data."
)
_CONDITIONS = (
    "Each condition was then estimated as a deviation from that model, in the regions' rhythms and in the "
    "weights between networks, allowing for changes in background activity and sensor noise. Conditions that "
    "shared a run were compared within it."
)
_CONNECTOME_UNUSED = (
    "A structural connectome agreed with the data no better than distance did, and was not used."
)
_POOLED = "The prior on the weights and rhythms was learned from a cohort's scans, without any group labels."


def fitting_methods(members: list[Member], of_connections: bool = True, confirms: bool = False) -> list[str]:
    """Describe fits of one model, from the recordings on. What holds for only some says for how many.

    How connections were estimated is said only if `of_connections`, and how they were tested if `confirms`.
    """
    first, seconds = members[0], [member.measures["seconds"] for member in members]
    length = f", to {span(seconds, 3)} s of data{' in each fit' * (len(members) > 1)}" if all(seconds) else ""
    sentences = [
        *_recordings(members),
        *for_some([how_prepared(member.scan_record) for member in members]),
        *_trials(members),
        f"The data were projected onto the {span([one.measures['rank'] for one in members])} strongest "
        "spatial components of the lead field.",
        f"We fitted a network of {len(first.regions)} regions, each with an excitatory and an inhibitory "
        f"population (Singh et al., 2021){length}.",
    ]
    if bands := [member.band for member in members if member.band]:
        low, high = (span(edges, 3) for edges in zip(*bands, strict=True))
        sentences.append(
            f"The fitted band began at {low} Hz and ended at {high} Hz, and excluded any narrow spectral "
            "lines. Spectra came from tapered epochs of up to 2 s, of which those with outlying power were "
            "rejected."
        )
    sentences.append(f"The model {_MODELS[first.method]}")
    sentences += ([_WEIGHTS] * of_connections + [_CONFIRMED] * confirms) * (first.method == "full")
    if staged := [one.measures for one in members if one.measures["harmonic"] is not None]:
        harmonics, saturated = (sum(bool(one[name]) for one in staged) for name in ("harmonic", "saturation"))
        sentences.append(
            "Two nonlinear terms, the second harmonic of alpha and a saturating transfer function, were "
            "then fitted by minimising the prediction error of an extended Kalman filter. Cross-validation "
            f"retained the harmonic in {_how_many(harmonics, len(staged))}, and the saturation in "
            f"{_how_many(saturated, len(staged))}."
        )
    sentences += for_some([_choices(member) for member in members])
    if of_connections and (n_bound := sum(PRIOR_BOUND in member.flags for member in members)):
        sentences.append(
            f"In {counted(n_bound, 'fit')}, the weights between regions rested mostly on their prior."
        )
    n_limited = sum(one.method == "full" and one.quality.get("weights_limited") is True for one in members)
    if of_connections and n_limited:
        sentences.append(
            f"In {_how_many(n_limited, len(members))}, all weights were scaled down until the network was "
            "stable and had no mode that was narrower than the spectra resolve."
        )
    if n_missing := sum(MISSES_A_PEAK in member.flags for member in members):
        sentences.append(
            f"In {_how_many(n_missing, len(members))}, the data had a spectral peak that the model did not "
            "reproduce."
        )
    versions = sorted({member.version for member in members if member.version})
    return sentences + [f"Fitting used meginv {' and '.join(versions)}."] * bool(versions)


def _how_many(count: int, n_fits: int) -> str:
    return "no fit" if not count else "the fit" if n_fits == 1 else f"{count} of the {n_fits} fits"


def _recordings(members: list[Member]) -> list[str]:
    """Give as ranges what differs from scan to scan, if every fit records it."""
    records, sfreq = [member.scan_record for member in members], members[0].sfreq
    rates = [rate for one in records if (rate := recorded_number(one, "original_sfreq"))]
    if len(rates) < len(records) or not all(isinstance(one.get("modality"), str) for one in records):
        return [f"The data were sampled at {sfreq:g} Hz."]
    systems = {
        one["modality"].upper() + f" ({one.get('system')})" * bool(one.get("system")) for one in records
    }
    kinds = in_a_list(sorted(systems))
    counts = [count for one in records if (count := recorded_number(one, "n_channels"))]
    channels = f" from {span(counts)} {'electrodes' if kinds == 'EEG' else 'channels'}" if counts else ""
    resampled = f" and resampled to {sfreq:g} Hz" * (span(rates, 5) != span([sfreq], 5))
    runs, people = sum(one.n_runs for one in members), len({one.subject for one in members})
    return [
        f"We analysed {counted(runs, 'run')} of {kinds} in {counted(people, 'participant')}, recorded"
        f"{channels} at {span(rates, 5)} Hz{resampled}."
    ]


def _trials(members: list[Member]) -> list[str]:
    each = [member.trials for member in members]
    names = dict.fromkeys(name for own in each for name in own) if all(each) else {}
    counts = [f"{span([own.get(name, 0) for own in each])} trials of “{name}”" for name in names]
    return [f"{'Each' if len(members) > 1 else 'The'} fit had {in_a_list(counts)}."] * bool(counts)


def _choices(member: Member) -> tuple[str, ...]:
    settings, connectome = member.settings, member.quality.get("connectome_weight")
    fixed, iterations = settings.get("fixed"), settings.get("iterations")
    rounds = "took {} minibatches" if member.method == "paper" else "was limited to {} iterations"
    sentences = {
        "All runs of a participant were fitted jointly.": member.is_joint,
        _CONDITIONS: member.has_conditions,
        "Only the connections of a given mask were allowed.": settings.get("mask"),
        "A structural connectome shaped the prior on the weights, since the data agreed with it.": connectome,
        _CONNECTOME_UNUSED: connectome == 0,
        "Conduction delays were proportional to fibre lengths.": settings.get("lengths"),
        "The prior on the weights depended on distance.": settings.get("distance_prior"),
        "The search began from an earlier fit.": settings.get("start"),
        f"We held {in_a_list(fixed if isinstance(fixed, list) else [])} fixed.": fixed,
        f"The search {rounds.format(iterations)}.": iterations,
        _POOLED: settings.get("prior"),
        "The parameters were edited after fitting.": member.quality.get("edited"),
    }
    return tuple(sentence for sentence, holds in sentences.items() if holds)


def for_some(of_each: list[tuple[str, ...]]) -> list[str]:
    counts, order = Counter(sentence for own in of_each for sentence in own), list[str]()
    for own in sorted(set(of_each), key=lambda own: (-len(own), own)):
        for k, text in enumerate(own):  # each stays behind the step that came before it
            if text not in order:
                order.insert(order.index(own[k - 1]) + 1 if k else 0, text)
    return [
        text
        if counts[text] == len(of_each)
        else f"In {_how_many(counts[text], len(of_each))}, {text[0].lower()}{text[1:]}"
        for text in order
    ]
