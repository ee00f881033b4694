from hypothesis import given
from hypothesis import strategies as st

from harp_dac.support.on_disk import sort_on_disk


@given(st.lists(st.binary(max_size=3), max_size=60))
def test_sorting_on_disk_is_sorting(records):
    assert list(sort_on_disk(iter(records))) == sorted(records)
