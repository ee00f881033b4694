"""A step's random choices: group dropout, and the sampling of examples and groups."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harp_dac.method.draws import RandomChoices


def test_group_dropout_has_the_papers_distribution():
    counts = np.bincount(RandomChoices(0, 0, 0, 200000, 200000).active_groups(4, 0.5))[1:]
    assert counts / 200000 == pytest.approx([0.05, 0.10, 0.15, 0.70], abs=0.004)


def test_subsampling_takes_one_of_each_four_with_equal_chances():
    chosen = np.array([RandomChoices(0, step, 0, 6, 6).one_in(4) for step in range(4000)])
    assert (chosen[:, :4].sum(1) == 1).all()
    assert chosen.mean(0) == pytest.approx([0.25] * 6, abs=0.025)


@given(st.integers(0, 99), st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5))
def test_draws_do_not_depend_on_how_the_batch_is_shared(seed, step, ranks, share):
    def choices(start, size):
        draws = RandomChoices(seed, step, start, size, ranks * share)
        return np.stack([draws.active_groups(4, 0.5), draws.active_stages(9, 0.5), draws.one_in(4)])

    pieces = [choices(rank * share, share) for rank in range(ranks)]
    assert np.array_equal(np.concatenate(pieces, axis=1), choices(0, ranks * share))


def test_sampled_examples_and_groups_are_drawn_evenly_and_independently():
    draws = RandomChoices(0, 0, 0, 160_000, 160_000)
    active = draws.active_groups(4, 0.5)
    chosen, groups = draws.one_in(4), draws.one_group(active)
    for n in range(1, 5):
        shares = np.bincount(groups[chosen & (active == n)]) / (active == n).sum()
        assert shares == pytest.approx([1 / 4 / n] * n, rel=0.1)
