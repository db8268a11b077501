import ctypes

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from controller.matching.exact import match_exact
from controller.rate import pair_bits, sum_bits


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    count=st.integers(1, 70),
    scales=st.tuples(*[st.sampled_from([0, 0.01, 1, 3, 100, 1e12])] * 3),
    ties=st.booleans(),
)
@pytest.mark.slow
def test_the_matching_is_as_good_as_scipys(seed, count, scales, ties):
    snr = np.random.default_rng(seed).exponential(size=(3, count))
    snr = (snr.round() if ties else snr) * np.array(scales)[:, None]
    matching, bits = match_exact(snr), pair_bits(snr)
    assert sorted(matching) == list(range(count))
    assert sum_bits(snr, matching) == pytest.approx(bits[linear_sum_assignment(bits, maximize=True)].sum(), rel=1e-9)


def test_sorting_is_not_enough_in_case_2():
    snr = np.array([[1000.0, 10], [0, 9], [500, 0]])
    assert match_exact(snr).tolist() == [0, 1]


def test_a_deadline_leaves_the_sorted_matching():
    from controller.kernels.assignment import match

    snr, matching = np.random.default_rng(0).exponential(size=(3, 600)) * [[3], [1], [0.3]], np.empty(600, np.int64)
    snr[0] += snr[2]
    clock = ctypes.CFUNCTYPE(ctypes.c_double)(lambda: 2.0)
    assert not match(snr, ctypes.cast(clock, ctypes.c_void_p).value, 1.0, matching)
    np.testing.assert_array_equal(matching[np.argsort(snr[0] - snr[2])], np.argsort(snr[1]))


def test_nan_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        match_exact(np.array([[np.nan, 1], [1, 1], [1, 1]]))
