"""Telling a user's code of logs, validations and saves."""

from collections.abc import Mapping
from typing import Any

from harp_dac.support.errors import UserError, suggestion

EVENTS = ("on_log", "on_validation", "on_save", "on_end")


class Callbacks:
    """Each callback has a method for any of `EVENTS`."""

    def __init__(self, callbacks: Mapping[str, Any]):
        self._callbacks = list(callbacks.values())
        for name, callback in callbacks.items():
            methods = [method for method in dir(callback) if method.startswith("on_")]
            for method in methods or ["on_..."]:
                if method not in EVENTS:
                    raise UserError(
                        f"callbacks: {name}: {method} is not one of {', '.join(EVENTS)}."
                        + (suggestion(method, EVENTS) if methods else "")
                    )

    def tell(self, event: str, *arguments: Any) -> None:
        for callback in self._callbacks:
            if hasattr(callback, event):
                getattr(callback, event)(*arguments)
