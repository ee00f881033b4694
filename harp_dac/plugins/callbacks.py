"""Tell a user's callbacks of a run's logs, validations, checkpoints and end."""

from collections.abc import Mapping
from pathlib import Path

from harp_dac.families.protocols import implements
from harp_dac.protocols import Callback, EndCallback, LogCallback, SaveCallback, ValidationCallback
from harp_dac.support.errors import UserError, suggestion

EVENTS = ("on_log", "on_validation", "on_save", "on_end")
"""The methods that a callback may have."""


class Callbacks:
    """A run's callbacks, by registered name. Each event goes to those that have a method for it.

    Raises:
        UserError: If a callback has none of `EVENTS`, or another method that begins with `on_`.
    """

    def __init__(self, callbacks: Mapping[str, Callback]):
        self._callbacks = list(callbacks.values())
        events = ", ".join(EVENTS)
        for name, callback in callbacks.items():
            methods = [method for method in dir(callback) if method.startswith("on_")]
            if not methods:
                raise UserError(f"callbacks: {name}: on_... is not one of {events}.")
            for method in methods:
                if method not in EVENTS:
                    hint = suggestion(method, EVENTS)
                    raise UserError(f"callbacks: {name}: {method} is not one of {events}.{hint}")

    def on_log(self, step: int, values: dict[str, float]) -> None:
        """Give the training scalars `values` of `step` to each callback that has `on_log`."""
        for callback in self._callbacks:
            if implements(callback, LogCallback):
                callback.on_log(step, values)

    def on_validation(self, step: int, values: dict[str, float]) -> None:
        """Give the scalars `values` of `step` to each callback that has `on_validation`."""
        for callback in self._callbacks:
            if implements(callback, ValidationCallback):
                callback.on_validation(step, values)

    def on_save(self, step: int, folders: list[Path]) -> None:
        """Give the `folders` of the checkpoint of `step` to each callback that has `on_save`."""
        for callback in self._callbacks:
            if implements(callback, SaveCallback):
                callback.on_save(step, folders)

    def on_end(self) -> None:
        """Tell the callbacks that training has ended."""
        for callback in self._callbacks:
            if implements(callback, EndCallback):
                callback.on_end()
