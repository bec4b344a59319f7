"""From the marks that the user chose to segments that are each of one condition."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from meginv.errors import InputError
from meginv.preprocessing.settings import OWN_WINDOWS, Window
from meginv.preprocessing.signals import Signals
from meginv.reading.marks import reclaim_marks, trigger_marks
from meginv.reading.recording import Mark, Recording, listing
from meginv.storage.spans import without

_SHORTEST = 0.25  # seconds; less cannot show a rhythm
_FEWEST_TRIALS = 4  # the mean of fewer is mostly their own rhythms
_SAME_EVENT = 0.25  # seconds; a table may correct a trigger for the screen's delay
_RESPONSE = 1.0  # seconds, after a stimulus within a longer span
_MOST_OF_WINDOW = 0.9  # trials and resampling may trim its ends without a warning
_NO_MARKS = "It has no marks at all, so leave out --condition."


class Span(NamedTuple):
    """The stretch of one mark that a condition takes, in the recording's stored samples."""

    condition: str
    mark: Mark
    start: int
    stop: int


class Labels(NamedTuple):
    conditions: tuple[str, ...]  # of each segment
    record: dict[str, object]  # for the provenance


def marks_in_words(marks: Sequence[Mark], sfreq: float) -> list[str]:
    by_name = defaultdict(list)
    for mark in _distinct(marks):
        by_name[mark.name].append((mark.stop - mark.start) / sfreq)
    return [
        f"{name} ({len(own)} time{'s' * (len(own) > 1)}, {sum(own):.1f} s)"
        for name, own in sorted(by_name.items())
    ]


def _distinct(marks: Sequence[Mark]) -> list[Mark]:
    """Keep each mark once, since a file's own are often in its events.tsv too."""
    kept: list[Mark] = []
    for mark in sorted(marks, key=lambda mark: (mark.name, mark.zero)):
        if kept and kept[-1].name == mark.name and mark.zero - kept[-1].zero <= 1:
            kept[-1] = max(kept[-1], mark, key=lambda one: one.stop - one.start)
        else:
            kept.append(mark)
    return kept


def chosen_spans(
    recording: Recording, conditions: Mapping[str, Sequence[str]], windows: Mapping[str, Window | None]
) -> list[Span]:
    """List the conditions' spans in order of time. A shared sample belongs to the one that began last."""
    wanted = [name for names in conditions.values() for name in names]
    reclaim_marks(recording, wanted)
    marks = _marks_that_agree(recording, wanted)
    spans, rate = [], recording.sfreq
    for condition, names in conditions.items():
        window = windows[condition]
        for name in names:
            found = [one for one in _named(marks, name) if one.name == name or one.name not in wanted]
            if not found:
                present = listing(marks_in_words(marks, rate), 30)
                remedy = f"Choose from: {present}." if marks else _NO_MARKS
                hint = " A window follows the last mark, as in move=T1,T2@0.5:3.5." if "@" in name else ""
                raise InputError(f"it has no mark {name}. {remedy}{hint}")
            for mark in _distinct(found):
                edges = (mark.start, mark.stop) if window is None else mark.zero + np.multiply(window, rate)
                start, stop = np.rint(np.clip(edges, *mark.limits)).astype(int).tolist()
                spans.append(Span(condition, mark, start, stop))
        if max(span.stop - span.start for span in spans if span.condition == condition) < _SHORTEST * rate:
            raise InputError(
                f"the spans of condition {condition} last under {_SHORTEST} s, which shows no rhythm. "
                "Choose the seconds after each mark with --window, such as --window 0 2, or with "
                "@START:STOP after the condition's marks. They must lie within any trial's own bounds."
            )
    return _without_overlap(list(dict.fromkeys(span for span in spans if span.stop > span.start)), recording)


def _marks_that_agree(recording: Recording, wanted: list[str]) -> list[Mark]:
    """Take the annotations or the triggers, whichever alone has all the names. A name in both must agree."""
    written = recording.marks
    if all(_named(written, name) and not name.isdecimal() for name in wanted):
        return written
    triggers = trigger_marks(recording)
    in_written, in_triggers = (all(_named(marks, name) for name in wanted) for marks in (written, triggers))
    if in_triggers and not in_written:
        return triggers
    for name in wanted if in_triggers or not in_written else ():
        ours, theirs = ([mark.zero for mark in _named(marks, name)] for marks in (written, triggers))
        gaps = np.abs(np.subtract.outer(ours, theirs))
        if gaps.size and np.median(gaps.min(axis=1)) > _SAME_EVENT * recording.sfreq:
            raise InputError(
                f"its trigger channel has the code {name} at other times than its annotations or events.tsv "
                "do. Correct those, or choose the marks by other names, which --list shows."
            )
    names = {mark.name for mark in written}
    return written if in_written else written + [mark for mark in triggers if mark.name not in names]


def _named(marks: Sequence[Mark], wanted: str) -> list[Mark]:
    """Find marks by name or, as in MNE, by parts between slashes; failing that, in any case and spacing."""

    def plain(name: str) -> str:
        return "".join(name.casefold().split()).removesuffix(".0")

    parts = set(plain(wanted).split("/"))
    exact = [mark for mark in marks if set(wanted.split("/")) <= set(mark.name.split("/"))]
    return exact or [mark for mark in marks if parts <= set(plain(mark.name).split("/"))]


def _without_overlap(spans: list[Span], recording: Recording) -> list[Span]:
    spans.sort(key=lambda span: (span.start + span.mark.lag, -span.stop))
    lags = np.rint([span.mark.lag for span in spans]).astype(int)
    times, kept = np.array([span[2:] for span in spans]) + lags[:, None], []
    for k, span in enumerate(spans):
        later = times[k + 1 : np.searchsorted(times[:, 0], times[k, 1])]
        for other in spans[k + 1 : k + 1 + len(later)]:
            if other.condition != span.condition and (other[2:] == span[2:] or other.mark == span.mark):
                raise InputError(
                    f"the span at {span.start / recording.sfreq:.1f} s is marked both {span.mark.name} for "
                    f"{span.condition} and {other.mark.name} for {other.condition}. {OWN_WINDOWS}"
                )
        left = without(times[[k]], map(tuple, later.tolist())) if len(later) else times[[k]]
        kept += [span._replace(start=start, stop=stop) for start, stop in (left - lags[k]).tolist()]
    whole = sum(span.stop - span.start for span in spans)
    if (shared := whole - sum(span.stop - span.start for span in kept)) > 0.05 * whole:
        recording.notes.warn(
            f"The conditions' spans overlap by {shared / recording.sfreq:.1f} s. Each sample counts once, "
            "for the span that began last. If that is not what you meant, choose shorter windows."
        )
    return sorted(kept, key=lambda span: span.start + span.mark.lag)


def keep_conditions(
    signals: Signals, recording: Recording, spans: list[Span], windows: Mapping[str, Window | None]
) -> Labels:
    """Cut `signals` to the spans, and subtract the mean response to each kind of mark."""
    responses, stimuli = [], sorted(recording.stimuli, key=lambda stimulus: stimulus[1])
    for (name, at), (_, following) in pairwise([*stimuli, ("", np.inf)]):
        end = min(at + _RESPONSE * recording.sfreq, following)
        responses.append(Span("", Mark(name, at, at, end), round(at), round(end)))
    _subtract_evoked(signals, _parts(signals, recording.sfreq, responses, 1))
    parts = _parts(signals, recording.sfreq, spans, round(_SHORTEST * signals.sfreq))
    if lost := sorted({span.condition for span in spans} - {part.span.condition for part in parts}):
        raise InputError(
            f"nothing is left of condition {listing(lost)} once bad spans are removed. Check --span, "
            "--window and the marks."
        )
    subtracted = _subtract_evoked(signals, parts)
    if few := sorted({name for (name, _), done in subtracted.items() if not done}):
        recording.notes.warn(
            f"{listing(few)} occurred under {_FEWEST_TRIALS} times, which is too few to find an evoked "
            "response. Any is still in the data; to leave it out, begin --window after it."
        )
    if any(subtracted.values()):
        why = "the evoked response, which is no rhythm"
        recording.notes.remove("the mean of the trials of each kind of mark", why)
    signals.segments = np.array([(part.start, part.stop) for part in parts])
    signals.onsets = np.array([part.seconds + part.span.mark.lag / recording.sfreq for part in parts])
    names = dict.fromkeys(span.condition for span in spans)
    marks = {name: sorted({span.mark.name for span in spans if span.condition == name}) for name in names}
    own = {name: [part for part in parts if part.span.condition == name] for name in marks}
    record: dict[str, object] = {
        "marks": marks,
        "windows": {name: _window_used(windows[name], own[name], signals.sfreq, recording) for name in marks},
        "trials": {name: len({part.span.mark.zero for part in own[name]}) for name in marks},
        "evoked_left_in": few,
    }
    return Labels(tuple(part.span.condition for part in parts), record)


class _Part(NamedTuple):
    """What one segment holds of a span, in the columns of `Signals.data`."""

    span: Span
    start: int
    stop: int
    zero: int  # of its mark
    seconds: float  # of its start, in the recording


def _parts(signals: Signals, stored_rate: float, spans: list[Span], shortest: int) -> list[_Part]:
    parts, rate = [], signals.sfreq
    origins = signals.segments[:, 0] - signals.onsets * rate
    for span in spans:
        start, stop, zero = (
            np.rint(origins + at * rate / stored_rate).astype(int)
            for at in (span.start, span.stop, span.mark.zero)
        )
        start, stop = np.maximum(start, signals.segments[:, 0]), np.minimum(stop, signals.segments[:, 1])
        parts += [
            _Part(span, start[k], stop[k], zero[k], (start[k] - origins[k]) / rate)
            for k in np.flatnonzero(stop - start >= shortest)
        ]
    return parts


def _window_used(
    window: Window | None, parts: list[_Part], rate: float, recording: Recording
) -> list[float] | None:
    """Narrow it to what any trial holds, so that a paper does not report seconds that were never used."""
    if window is None:
        return None
    held = min(part.start - part.zero for part in parts), max(part.stop - part.zero for part in parts)
    start, stop = (
        asked if abs(edge - asked * rate) <= 2 else round(float(edge / rate), 3)
        for asked, edge in zip(window, held, strict=True)
    )
    if stop - start < _MOST_OF_WINDOW * (window[1] - window[0]):
        recording.notes.warn(
            f"The window of {parts[0].span.condition} is {window[0]:g} to {window[1]:g} s, but its trials "
            f"hold only {start:g} to {stop:g} s. Choose a window within them, or cut longer trials."
        )
    return [start, stop]


def _subtract_evoked(signals: Signals, parts: list[_Part]) -> dict[tuple[str, str], bool]:
    """Subtract each kind of mark's mean in each condition, and tell which had enough trials."""
    kinds, subtracted = defaultdict(list), {}
    for part in parts:
        kinds[part.span.mark.name, part.span.condition].append(part)
    for kind, own in sorted(kinds.items()):
        first, last = min(part.start - part.zero for part in own), max(part.stop - part.zero for part in own)
        places = [slice(part.start - part.zero - first, part.stop - part.zero - first) for part in own]
        trials, counts = [signals.data[:, part.start : part.stop] for part in own], np.zeros(last - first)
        for place in places:
            counts[place] += 1
        subtracted[kind] = bool((enough := counts >= _FEWEST_TRIALS).any())
        if not subtracted[kind]:
            continue
        mean = np.zeros((len(signals.data), last - first), np.float32)
        for trial, place in zip(trials, places, strict=True):
            mean[:, place] += trial * (enough / counts.clip(1))[place]
        # Each trial is a part of the mean, and so loses a share of its own power, which is given back.
        factors = np.where(enough, np.sqrt(counts / (counts - 1).clip(1)), 1)
        for trial, place in zip(trials, places, strict=True):
            trial[:] = (trial - mean[:, place]) * factors[place]
    return subtracted
