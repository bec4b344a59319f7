"""What a fit records of its recording and settings, as sentences for a paper, and the works that they cite.

No sentence holds what differs from scan to scan, so a cohort shares most of them.
"""

import re
from typing import Any

from meginv.analysis.results.flags import SIMULATED, scan_provenance
from meginv.storage.fit import Fit

REMOVED = "We removed "
# Each is cited by its first author and its year.
_REFERENCES = (
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with "
    "multi-stage samples. Survey Methodology 28:169.",
    "Finn ES et al. (2015). Functional connectome fingerprinting: identifying individuals using patterns "
    "of brain connectivity. Nature Neuroscience 18:1664.",
    "Fischl B et al. (1999). High-resolution intersubject averaging and a coordinate system for the "
    "cortical surface. Human Brain Mapping 8:272.",
    "Fischl B (2012). FreeSurfer. NeuroImage 62:774.",
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. Journal of "
    "Business and Economic Statistics 1:292.",
    "Gramfort A et al. (2013). MEG and EEG data analysis with MNE-Python. Frontiers in Neuroscience 7:267.",
    "Larson-Prior LJ et al. (2013). Adding dynamics to the Human Connectome Project with MEG. NeuroImage "
    "80:190.",
    "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for functional neuroimaging: a primer "
    "with examples. Human Brain Mapping 15:1.",
    "Nolte G et al. (2004). Identifying true brain interaction from EEG data using the imaginary part of "
    "coherency. Clinical Neurophysiology 115:2292.",
    "Schaefer A et al. (2018). Local-global parcellation of the human cerebral cortex from intrinsic "
    "functional connectivity MRI. Cerebral Cortex 28:3095.",
    "Shrout PE, Fleiss JL (1979). Intraclass correlations: uses in assessing rater reliability. "
    "Psychological Bulletin 86:420.",
    "Singh MF, Wang C, Cole MW, Ching S (2021). Efficient state and parameter estimation for "
    "high-dimensional nonlinear system identification with application to MEG brain network modeling. "
    "arXiv:2104.02827.",
    "Van Essen DC et al. (2012). Parcellations and hemispheric asymmetries of human cerebral cortex "
    "analyzed on surface-based atlases. Cerebral Cortex 22:2241.",
    "Whittle P (1953). The analysis of multiple stationary time series. Journal of the Royal Statistical "
    "Society B 15:125.",
    "Winkler AM et al. (2015). Multi-level block permutation. NeuroImage 123:253.",
)
_HEADS = {
    "template": (
        "a template, since no MRI was used: the Conte69 cortex (Van Essen et al., 2012) in the fsaverage "
        "head (Fischl et al., 1999)"
    ),
    "hcp": "each person's cortex and inner skull as released by the Human Connectome Project",
    "freesurfer": "each person's MRI, reconstructed by FreeSurfer (Fischl, 2012)",
}
# What the scan's record says was removed, and the words for it.
_CLEANING = {
    r"average reference": "the average of the electrodes",
    r"mains noise": "mains noise and its harmonics",
    r"head-position coils": "the tones of the head-position coils",
    r"room noise": "room noise, by regression on the reference sensors",
    r"^channels (?!.*(no position|with a position|another rate|not in `grad`))": "bad channels",
    r" s in \d+ span": "bad stretches of time",
    r"^projector": "the signal-space projections stored in the recording",
    r"^an independent component": "independent components of the heart and eyes",
    r"Maxwell filtering": "the patterns that Maxwell filtering had emptied",
    r"earlier cleaning": "the patterns that earlier cleaning had emptied",
    r"amplifier's timing": "the amplifier's delays between channels",
    r"evoked response": "the mean evoked response to each kind of event",
}


def references(text: str) -> list[str]:
    def is_cited(reference: str) -> bool:
        author, year = re.findall(r"^(.+?) [A-Z]{1,2}\b.*?\((\d{4})\)", reference)[0]
        return bool(re.search(rf"{author}( et al\.| and \w+)?,? \(?{year}", text))

    return list(filter(is_cited, _REFERENCES))


def how_prepared(fit: Fit) -> tuple[str, ...]:
    record = scan_provenance(fit)
    sentences = [SIMULATED.replace("are", "were")] * bool(record.get("simulated"))
    try:
        return (*sentences, *_recording(record), *_head(record))
    except (KeyError, TypeError, ValueError, AttributeError):  # another program's record
        return tuple(sentences or ["The recording and its preparation are not described in the fit's file."])


def _recording(record: dict[str, Any]) -> list[str]:
    kind, settings = record["modality"].upper(), record["settings"]
    system = f" from {record['system']} sensors" if record.get("system") else ""
    sentences = [f"The recordings were {kind}{system}, sampled at {record['original_sfreq']:.5g} Hz."]
    if record["source"] in ("rmegpreproc", "raw"):
        which = "unprocessed runs" if record["source"] == "raw" else "cleaned trials"
        sentences.append(f"We took the {which} of the Human Connectome Project (Larson-Prior et al., 2013).")
    if settings.get("span"):
        sentences.append("We used the data from {:g} to {:g} s.".format(*settings["span"]))
    if edges := [
        f"{side}-pass filtered at {hz:g} Hz"
        for side, hz in zip(("high", "low"), record["band"], strict=True)
        if hz
    ]:
        sentences.append(f"The data were {' and '.join(edges)}.")
    entries = [f"{one['what']}: {one['why']}" for one in record["removed"]]
    sentences += [
        f"{REMOVED}{words}."
        for pattern, words in _CLEANING.items()
        if any(re.search(pattern, one) for one in entries)
    ]
    if record.get("conditions"):
        window = (
            "From {:g} to {:g} s after each event, the".format(*settings["window"])
            if settings.get("window")
            else "The"
        )
        sentences.append(f"{window} data were labelled as {_listed(list(record['conditions']['marks']))}.")
    return sentences


def _head(record: dict[str, Any]) -> list[str]:
    layers = "three layers" if record["modality"] == "eeg" else "one layer"
    atlas = str(record["atlas"])
    atlas = (
        "the atlas of Schaefer et al. (2018)" if atlas.startswith("Schaefer2018") else f"the atlas {atlas}"
    )
    if record["settings"].get("forward"):
        source = (
            "The lead field was taken from a forward solution made with MNE-Python (Gramfort et al., 2013)."
        )
    else:
        source = (
            f"The lead field was computed by a boundary element model of {layers} in MNE-Python (Gramfort "
            f"et al., 2013), from {_HEADS[record['anatomy']]}."
        )
    return [
        source,
        f"Dipoles normal to the cortex were summed over each region of {atlas}, and given the same spatial "
        "cleaning as the data.",
    ]


def what_was_chosen(fit: Fit) -> tuple[str, ...]:
    settings, fixed = fit.settings, fit.settings.get("fixed")
    iterations = settings.get("iterations")
    rounds = (
        "The search took {} minibatches."
        if settings.get("recipe") == "paper"
        else "The search was limited to {} iterations."
    )
    sentences = {
        "All of a person's runs were fitted together.": len(fit.per_scan) > 1,
        (
            "Rhythms, power and the coupling between networks could differ by condition. Each condition "
            "had its own background, sensor noise and head position, and conditions were compared within "
            "runs where possible."
        ): fit.conditions,
        "Only the connections of a given mask were allowed.": settings.get("mask"),
        (
            "A structural connectome shaped the prior on the weights, since the data agreed with it."
        ): fit.quality.get("connectome_weight"),
        (
            "A structural connectome agreed with the data no better than distance did, and was not used."
        ): fit.quality.get("connectome_weight") == 0,
        "Conduction delays were proportional to fibre lengths.": settings.get("lengths"),
        "The prior on the weights depended on distance.": settings.get("distance_prior"),
        "The search began from an earlier fit.": settings.get("start"),
        f"We held {_listed(fixed if isinstance(fixed, list) else [])} fixed.": fixed,
        rounds.format(iterations): iterations,
        (
            "The prior on the weights and rhythms was learned from a cohort's scans, without any group "
            "labels."
        ): settings.get("prior"),
        "The parameters were edited after fitting.": fit.quality.get("edited"),
    }
    return tuple(sentence for sentence, holds in sentences.items() if holds)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(map(str, names[:-1])), *map(str, names[-1:])]))
