"""Each of a fit's warnings, just on either side of its limit."""

from dataclasses import replace

import numpy as np
import pytest
from cortex import N

from meginv import fit_scan
from meginv.fitting.cautions import PRIOR_BOUND, WORSE_THAN_PERSISTENCE, failed_checks
from meginv.storage.conditions import Blocks, Condition


def quality(**values):
    return lambda fit: replace(fit, quality=fit.quality | values)


def fields(**values):
    return lambda fit: replace(fit, **values)


def per_scan(**values):
    return lambda fit: replace(
        fit, per_scan=[fit.per_scan[0] | {k: np.array(v, float) for k, v in values.items()}]
    )


def condition(seconds):
    return fields(conditions={"a": Condition(rhythm={}, seconds=seconds)})


def blocks(*runs):
    return fields(blocks=Blocks(conditions=("a", "b"), runs=np.array(runs), seconds=np.ones(2), changes={}))


def losses(excess):
    return quality(heldout_loss=1 + excess, var2_loss=1.5, var5_loss=1.0, var10_loss=1.2)


# For each warning, a change that gives it and one that does not.
CASES = {
    "has far too little data": (quality(seconds_of_data=3.9), quality(seconds_of_data=4.1)),
    "has little data": (quality(seconds_of_data=4.7), quality(seconds_of_data=4.9)),
    "ignores the conditions": (fields(segment_conditions=("a", "b")), fields(segment_conditions=("a", "a"))),
    "has a condition with little data": (condition(14), condition(16)),
    "has whole runs as conditions": (blocks(0, 1), blocks(0, 0)),
    "leaves out flat data": (quality(seconds_flat=0.5), quality(seconds_flat=0)),
    "is almost all background": (quality(network_share=0.04), quality(network_share=0.06)),
    "leaves out narrow lines": (per_scan(lines=[16.7]), per_scan(lines=[])),
    "has no weights of its own": (quality(timing_unknown=True), quality(timing_unknown=False)),
    PRIOR_BOUND: (quality(weight_evidence=2.9), quality(weight_evidence=3.1)),
    "has a connectome that may be in another order": (
        quality(connectome_with_distance=-0.2),
        quality(connectome_with_distance=-0.4),
    ),
    "is by an earlier meginv": (quality(outdated="It errs."), quality()),
    "was edited": (lambda fit: replace(fit, Q=2 * fit.Q), lambda fit: replace(fit, Q=fit.Q.copy())),
    WORSE_THAN_PERSISTENCE: (
        quality(heldout_r2=0.5, persistence_r2=0.6),
        quality(heldout_r2=0.6, persistence_r2=0.5),
    ),
    "takes saturating data for nearly linear": (
        quality(plain_model_untried=True),
        quality(plain_model_untried=False),
    ),
    "did not converge": (fields(converged=False), fields(converged=True)),
    "is in a poor minimum": (losses(0.11), losses(0.09)),
    "has unstable dynamics": (quality(stable=False), quality(stable=True)),
    "runs unlike the data": (
        quality(spectrum_error_db=3.1),
        quality(spectrum_error_db=2.9, covariance_error=0.59),
    ),
    "shows no alpha rhythm": (
        fields(shown={"alpha": np.zeros(N, bool)}),
        fields(shown={"alpha": np.arange(N) == 0}),
    ),
    "has rhythms at the edge of its band": (per_scan(band=[8, 45]), per_scan(band=[5, 45])),
    "has two alpha peaks": (quality(alpha_peaks=[8.7, 11.3]), quality(alpha_peaks=[])),
    "misses a peak": (quality(missed_peaks=[38.0]), quality(missed_peaks=[])),
    "has the prior of a small group": (
        fields(group={"n_people": np.array(9)}),
        fields(group={"n_people": np.array(10)}),
    ),
}


def test_a_sound_fit_has_no_warning_and_says_why_it_stopped(fit):
    assert fit.quality["model"] == "full" and fit.quality["warnings"] == []
    assert "chance" in fit.quality["stop_reason"]


@pytest.mark.parametrize("warning", CASES)
def test_a_warning_is_given_only_beyond_its_limit(fit, warning):
    fires, does_not = CASES[warning]
    assert warning in failed_checks(fires(fit))
    assert warning not in failed_checks(does_not(fit))


def test_a_fit_that_is_cut_short_gives_its_reason(scan):
    with pytest.warns(UserWarning, match="limit on iterations"):
        assert "limit on iterations" in fit_scan(scan, iterations=1).quality["stop_reason"]


def test_progress_goes_to_the_logger(scan, caplog):
    with caplog.at_level("INFO", "meginv"):
        fit_scan(scan, iterations=2)
    assert [text.split(":")[0] for text in caplog.messages[:2]] == ["Iteration 1", "Iteration 2"]
