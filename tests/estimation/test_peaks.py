import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from micmap.estimation.peaks import best_run, peak_offsets


@given(st.floats(-0.5, 0.5), st.floats(0.1, 10))
def test_a_parabola_peaks_between_samples(offset, bend):
    curve = -bend * (np.arange(7) - 3 - offset) ** 2
    assert peak_offsets(curve[None], np.array([3]))[0] == pytest.approx(offset, abs=1e-9)


@given(st.lists(st.integers(-9, 9), max_size=12))
def test_no_run_gains_more_than_the_best(gains):
    every = [sum(gains[k:end]) for end in range(len(gains) + 1) for k in range(end + 1)]
    assert sum(gains[best_run(np.array(gains))]) == max(every)
