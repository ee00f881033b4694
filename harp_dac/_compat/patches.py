"""Changes to present objects that a row of the table cannot express.

Each function is given its object while that object's module is being imported. So this file imports
other modules of the package only for annotations.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from harp_dac.evaluation.systems.estimates import Estimates
    from harp_dac.evaluation.systems.references import Reference
    from harp_dac.plugins.registry import Part, Registry


def offer_judges(losses: Registry[object]) -> None:
    """Let a loss's builder ask for `judges`, the released name of `discriminators`."""
    losses.context.append("judges")


def fill_judges(part: type[Part[object]]) -> None:
    """Give the discriminators to a builder that asks for `judges`."""
    build = part.build

    def build_with_judges(
        self: Part[object], arguments: Mapping[str, object], context: Mapping[str, object]
    ) -> object:
        return build(self, arguments, {"judges": context.get("discriminators"), **context})

    part.build = build_with_judges  # type: ignore[method-assign]


def call_meet(estimates: type[Estimates]) -> None:
    """Go on calling `meet`, the released name of `choose_pairing`, if a subclass overrides it."""

    def pair_with(self: Estimates, references: Sequence[Reference]) -> list[tuple[str, str]]:
        self.meet(references)  # type: ignore[attr-defined]
        return self.unused(references)

    def on_subclass(subclass: type[Estimates], **kwargs: object) -> None:
        super(estimates, subclass).__init_subclass__(**kwargs)
        subclass.pair_with = pair_with  # type: ignore[method-assign]

    estimates.__init_subclass__ = classmethod(on_subclass)  # type: ignore[assignment, method-assign]
