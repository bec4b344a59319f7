import numpy as np

from meginv.analysis.simulation.recording import simulate_recording
from meginv.model.known_networks import random_network, simulate_states
from meginv.preprocessing.one_recording import preprocess_recording


def test_preprocessing_recovers_the_states_that_made_a_recording(tmp_path):
    network, path = random_network(100, "resonant", 0), tmp_path / "sub-07_run-2_meg.fif"
    simulate_recording(*network, path, seconds=4, seed=1)
    assert list(tmp_path.iterdir()) == [path]
    scan = preprocess_recording(path, anatomy="template", band=(0, np.inf))
    assert (scan.subject, scan.scan, scan.provenance["simulated"]) == ("07", "run-2", True)
    expected = simulate_states(*network, 1, 2000, 1)[0, :, :100] @ scan.H.T
    assert np.corrcoef((expected - expected.mean(axis=0)).ravel(), scan.y.ravel())[0, 1] > 0.999
