"""Registering a part: the keys that its arguments become, and what is refused."""

from pathlib import Path
from typing import Annotated, Literal

import argbind
import pytest
import torch
from audiotools.data.transforms import Identity
from helpers import flags, logged_values, tiny_state, train_here

import harp_dac
from harp_dac import UserError
from harp_dac.train import main

pytestmark = pytest.mark.usefixtures("own_code")


@pytest.fixture
def typed():
    @harp_dac.register_loss("typed")
    class Typed(torch.nn.Module):
        """Args:
        share: How much of it."""

        def __init__(
            self,
            share: Annotated[float, {"min": 0, "max": 1}] = 0.5,
            norm: Literal["L1", "L2"] = "L1",
            band: tuple[int, int] = (0, 1),
            teacher: "Path | None" = None,
            layers=3,
            act: type = torch.nn.ReLU,
        ):
            super().__init__()
            self.given = share, norm, band, teacher, layers


@pytest.mark.usefixtures("typed")
def test_arguments_arrive_as_their_annotations_say():
    keys = {"Typed.norm": "l2", "Typed.band": [3, 4], "Typed.teacher": "t.pth", "Typed.layers": 9}
    state = tiny_state(keys=keys | {"lambdas.typed": 0})
    assert state.losses["typed"].given == (0.5, "L2", (3, 4), Path("t.pth"), 9)
    assert "typed" not in tiny_state().losses


@pytest.mark.usefixtures("typed")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--Typed.shar 1", "Did you mean Typed.share"),
        ("--Typed.share 2", "at most 1"),
        ("--Typed.norm L3", "not one of l1, l2"),
        ("--Typed.band 1 2 3", "expected 2 values"),
        ("--Typed.layers 2.5", "whole number"),
        ("--Typed.act x", "unknown flag"),
        ("--lambdas.tpyed 1", "Did you mean lambdas.typed"),
        ("--callbacks ear", "unknown callback ear.*imports"),
        ("--discriminators dca", "Did you mean dac"),
        ("--imports nowhere.py", "nowhere.py: no such file"),
        ("--imports no.such.module", "no module is named no.such.module"),
    ],
)
def test_bad_keys_of_a_part_are_refused_like_ours(words, message, tmp_path):
    with pytest.raises(UserError, match=message):
        main([*flags(save_path=tmp_path), *words.split()])


def test_a_function_bound_with_argbind_gets_its_keys(collection, tmp_path):
    def gain(db: float = 0.0):
        return db

    gain.__qualname__ = "gain"
    gain = argbind.bind(gain, "train", "val")
    seen = {}

    @harp_dac.register_transform("Note")
    def note():
        seen[len(seen)] = gain()
        return Identity()

    @harp_dac.register_loss("gain")
    def loss():
        return lambda batch: batch.fake.mean() * 0 + gain()

    keys = {"gain.db": 3, "val/gain.db": 5, "lambdas.gain": 1, "build_transform.augment": "Note"}
    train_here(keys=keys, data=collection, save_path=tmp_path, num_iters=1)
    assert seen == {0: 3, 1: 5} and logged_values(tmp_path, "gain/train") == {1: 3}
    assert gain() == 0


@pytest.mark.parametrize(
    ("register", "message"),
    [
        (lambda: harp_dac.register_loss("mel/loss")(lambda: None), "is taken"),
        (lambda: harp_dac.register_loss("my loss")(lambda: None), "must match"),
        (lambda: harp_dac.register_loss("x")(lambda level: None), "give the argument level a"),
        (lambda: harp_dac.register_loss(torch.nn.L1Loss), "give the loss a name"),
    ],
)
def test_a_bad_registration_is_refused(register, message):
    with pytest.raises(UserError, match=message):
        register()


def test_a_part_that_breaks_its_contract_is_named(collection, tmp_path):
    harp_dac.register_loss("many")(lambda: lambda batch: batch.fake.mean((1, 2)))
    harp_dac.register_callback("deaf")(type("Deaf", (), {"on_validate": print}))
    harp_dac.register_transform("Bare")(lambda: print)
    for keys, message in [
        ({"lambdas.many": 1}, r"loss many: .* not shape \[4\]"),
        ({"callbacks": "deaf"}, "Did you mean on_validation"),
        ({"build_transform.augment": "Bare"}, "Bare is not an audiotools BaseTransform"),
    ]:
        with pytest.raises(UserError, match=message):
            train_here(keys=keys, data=collection, save_path=tmp_path)
