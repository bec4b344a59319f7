import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from meginv.estimation.time_domain.windows import draw_starts, hold_out, tile


@st.composite
def segments(draw):
    pieces = draw(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 300)), max_size=6))
    return np.cumsum([(0, 200), *pieces]).reshape(-1, 2)


def samples(bounds):
    return sorted(t for first, last in bounds for t in range(first, last))


def lie_within(inner, outer):
    return all(((outer[:, 0] <= first) & (last <= outer[:, 1])).any() for first, last in inner)


@given(segments())
def test_training_and_held_out_data_partition_the_segments(bounds):
    training, held_out = hold_out(bounds, 0.1, 50)
    assert len(training) and len(held_out)
    assert samples([*training, *held_out]) == samples(bounds)
    assert lie_within([*training, *held_out], bounds)


@given(segments(), st.integers(1, 100), st.integers(0, 30))
def test_tiles_score_each_sample_after_the_warmup_once(bounds, length, warmup):
    windows = tile(bounds, length, warmup)
    assert samples(windows + np.array([warmup, 0])) == samples(bounds + np.array([warmup, 0]))
    assert lie_within(windows, bounds)


@given(segments(), st.integers(1, 100))
def test_drawn_windows_cross_no_seam(bounds, length):
    starts = draw_starts(bounds, length, 50, np.random.default_rng(0))
    assert lie_within(np.c_[starts, starts + length], bounds)
