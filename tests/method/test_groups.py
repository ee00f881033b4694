"""`StageGroups` divides the stages and the frequencies as the paper does."""

import numpy as np
import pytest
from helpers import tiny_dac
from hypothesis import given
from hypothesis import strategies as st

from harp_dac import GroupQuantizer, StageGroups
from harp_dac.method.groups import group_sizes


def test_default_groups_are_the_papers():
    groups = StageGroups.for_model(tiny_dac(encoder_rates=[8, 8, 8], codebook_size=1024))
    assert groups == StageGroups()
    assert groups.tiers == (3, 5, 7, 9)
    assert groups.bitrates == pytest.approx([n * 10 * 44100 / 512 for n in (3, 5, 7, 9)])
    assert groups.band_edges == (0, 1000, 4000, 10000, 22050)


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([8000, 16000, 24000, 48000]))
def test_any_even_split_covers_every_stage_and_frequency_once(stages, count, rate):
    groups = StageGroups(group_sizes(max(stages, count), n_groups=count), rate)
    assert [s for part in groups.stages for s in part] == list(range(max(stages, count)))
    assert list(groups.sizes) == sorted(groups.sizes, reverse=True)
    assert groups.sizes[0] - groups.sizes[-1] <= 1
    assert (groups.band_edges[0], groups.band_edges[-1]) == (0, rate / 2)
    assert np.diff(groups.band_edges).min() > 0


def test_groups_must_add_up():
    with pytest.raises(ValueError, match="add up to 8 stages, but the model has 9"):
        GroupQuantizer(tiny_dac().quantizer, StageGroups([4, 4]))
