"""Tiny codecs and their weights, for the tests of coding."""

import pytest
from codecs_for_tests import ODD, lively_dac, saved


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder, both = tmp_path_factory.mktemp("models"), [lively_dac(), lively_dac(**ODD)]
    return [(model, saved(model, folder / f"{n}.pth")) for n, model in enumerate(both)]


@pytest.fixture
def weights(models):
    return models[0][1]
