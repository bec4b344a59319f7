"""What a fit records of its recording, as sentences for a paper, and the works that they cite.

No sentence holds what differs from scan to scan, so a cohort shares most of them.
"""

import re
from typing import Any

from meginv.analysis.comparison.members import HCP_SOURCES
from meginv.fitting.cautions import SIMULATED
from meginv.words import in_a_list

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
    "Hämäläinen MS, Ilmoniemi RJ (1994). Interpreting magnetic fields of the brain: minimum norm estimates. "
    "Medical and Biological Engineering and Computing 32:35.",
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
        "a template: the Conte69 cortex (Van Essen et al., 2012) in the fsaverage head (Fischl et al., 1999)"
    ),
    "hcp": "each participant's cortex and inner skull as released by the Human Connectome Project",
    "freesurfer": "each participant's MRI, reconstructed by FreeSurfer (Fischl, 2012)",
}
# What the scan's record says was removed, and the sentence for it, in the order of the steps.
_CLEANING = {
    r"^channels (?!.*(a position|no position|another rate|`grad`))": "Faulty channels were excluded.",
    r" s in \d+ span": "Bad or flat stretches of data were excluded.",
    r"head-position coils": "The signals of the head-position coils were subtracted.",
    r"mains noise": "Line noise was detected, and removed with its harmonics by regression.",
    r"heartbeat": "A cardiac artefact was detected, and its mean was subtracted at each beat.",
    r"amplifier's timing": "The sampling skew between channels was estimated from 18 to 45 Hz and corrected.",
    r"evoked response": "The mean evoked response to each type of event was subtracted from its trials.",
    r"room noise": "Environmental noise was removed by regression on the reference sensors.",
    r"^projector": "The signal-space projections stored with the recording were applied.",
    r"average reference": "The data were re-referenced to the common average.",
    r"^an independent component": "Independent components of cardiac and ocular artefacts were removed.",
    r"Maxwell filtering": "The lead field was restricted to the subspace that Maxwell filtering had left.",
    r"earlier cleaning": "The lead field was restricted to the subspace that earlier cleaning had left.",
}


def references(text: str) -> list[str]:
    def is_cited(reference: str) -> bool:
        author, year = re.findall(r"^(.+?) [A-Z]{1,2}\b.*?\((\d{4})\)", reference)[0]
        return bool(re.search(rf"{author}( et al\.| and \w+)?,? \(?{year}", text))

    return list(filter(is_cited, _REFERENCES))


def how_prepared(record: dict[str, Any]) -> tuple[str, ...]:
    """Say how a scan was made, from the record that it keeps of that."""
    sentences = [SIMULATED.replace("are", "were")] * bool(record.get("simulated"))
    try:
        return (*sentences, *_recording(record), *_head(record))
    except (KeyError, TypeError, ValueError, AttributeError):  # another program's record
        return tuple(sentences or ["The recording and its preparation are not described in the fit's file."])


def _recording(record: dict[str, Any]) -> list[str]:
    settings, sentences = record["settings"], []
    if record["source"] in HCP_SOURCES:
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
        text for pattern, text in _CLEANING.items() if any(re.search(pattern, one) for one in entries)
    ]
    if conditions := record.get("conditions"):
        windows = conditions.get("windows") or dict.fromkeys(conditions["marks"], settings.get("window"))
        spans = [
            f"“{name}” ("
            + ("{:g} to {:g} s from".format(*windows[name]) if windows.get(name) else "the duration of")
            + f" event{'s' * (len(marks) > 1)} {in_a_list(marks)})"
            for name, marks in conditions["marks"].items()
        ]
        sentences.append(f"The conditions were {in_a_list(spans)}.")
    return sentences


def _head(record: dict[str, Any]) -> list[str]:
    layers = "three-layer (0.3, 0.006 and 0.3 S/m)" if record["modality"] == "eeg" else "single-layer"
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
            f"The lead field was computed with a {layers} boundary element model, by linear collocation as "
            f"in MNE-Python (Gramfort et al., 2013), from {_HEADS[record['anatomy']]}."
        )
    return [
        source,
        f"Dipoles normal to the cortex were summed over each region of {atlas}. The lead field was given "
        "the same reference and projections as the data.",
    ]
