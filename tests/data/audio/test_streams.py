"""Streams of blocks are stacked and cut into windows without losing or repeating a sample."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from harp_dac.data.audio.streams import Stacked, windows


@given(
    st.integers(1, 300),
    st.integers(1, 300),
    st.integers(1, 9),
    st.integers(1, 50),
    st.integers(0, 70),
)
def test_streams_lose_and_repeat_nothing(first, second, pieces, size, context):
    a = np.arange(first)[None]
    b = -np.arange(second)[None]
    both = Stacked(np.array_split(a, pieces, axis=1), np.array_split(b, 4, axis=1))
    cut = list(windows(both, size, context))
    common = min(first, second)
    assert np.array_equal(
        np.concatenate([w.own for w in cut], axis=1), [a[0, :common], b[0, :common]]
    )
    assert both.lengths == [first, second]
    assert all(w.start == min(context, w.own[0, 0]) for w in cut)
