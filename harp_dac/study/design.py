"""Which runs a study makes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harp_dac.support.text import decode_unicode

START = "start"  # the first weights of the other arms, measured without training
_EVERY_SEED = {
    START: "dac44k",
    "dac": "dac44k",
    "dropout-only": "ablations/dropout-only",
    "harp": "harp44k",
    "harp-sampled": "harp44k-fast",
    "ordered": "harp44k-ordered",
}
_ABLATIONS = """shelf-only no-cumulative no-stop-gradient rectangular-bands fixed-bands
band-weight-400 gradient-codebooks""".split()

_BY_GRADIENT = {"GroupQuantizer.codebook_update": "gradient"}
_ADVERSARIAL = {"lambdas.adv/gen_loss": 1, "lambdas.adv/feat_loss": 2}
_EMA = {"GroupQuantizer.ema_decay": 0.99, "GroupQuantizer.revive_below": 0}
_CODEBOOKS: dict[str, dict[str, Any]] = {
    "gradient": _BY_GRADIENT,
    "ema": _EMA,
    "ema-revived": _EMA | {"GroupQuantizer.seed_step": 0, "GroupQuantizer.revive_below": 0.02},
}
_RANDOM_QUANTIZER = {
    "init": "transform",
    "init_clips": 0,
    "lr_factors": {"quantizer": 5, "*.out_proj": 1},
}

# Arms that change a recipe: its config, and keys that override the size's too.
_CHANGED: dict[str, tuple[str, dict[str, Any]]] = {
    START: ("dac44k", _BY_GRADIENT | {"AdamW.lr": 0, "num_iters": 1}),
    **{f"ordered-{w}": ("harp44k-ordered", {"lambdas.band/leakage": w}) for w in (150, 400)},
    "dac-gan": ("dac44k", _ADVERSARIAL),
    "harp-gan": ("harp44k", _ADVERSARIAL),
    **{f"random-{n}": ("dac44k", _RANDOM_QUANTIZER | keys) for n, keys in _CODEBOOKS.items()},
    # A fitted quantizer has settled what each stage codes. Here the loss gets to decide it.
    "random-harp": ("harp44k", _RANDOM_QUANTIZER | _BY_GRADIENT),
    "random-ordered": ("harp44k-ordered", _RANDOM_QUANTIZER | _BY_GRADIENT),
    **{
        f"random-ordered-{w}": (
            "harp44k-ordered",
            _RANDOM_QUANTIZER | _BY_GRADIENT | {"lambdas.band/leakage": w},
        )
        for w in (20, 50)
    },
    "random-revived-ordered": ("harp44k-ordered", _RANDOM_QUANTIZER | _CODEBOOKS["ema-revived"]),
    **{f"tuned-{n}": ("dac44k", keys) for n, keys in _CODEBOOKS.items()},
}
_CHANGED_AT_EVERY_SEED = ("random-gradient", "random-harp", "random-ordered-20")

# Each arm's config, below conf/.
ARMS = _EVERY_SEED | {name: f"ablations/{name}" for name in _ABLATIONS}
ARMS |= {"released": "harp44k-released", "bscodec": "bscodec44k"}
ARMS |= {name: recipe for name, (recipe, _) in _CHANGED.items()}
OWN_KEYS = {name: keys for name, (_, keys) in _CHANGED.items()}
# Arms that don't begin with the others: the arm that each continues, if any.
OWN_STARTS: dict[str, str | None] = {arm: None for arm in ARMS if arm.startswith("random-")}
OWN_STARTS |= {f"tuned-{n}": "random-gradient" for n in _CODEBOOKS}


def baseline_of(arm: str) -> str:
    """The plain DAC with the same start."""
    if arm == "random-revived-ordered":
        return "random-ema-revived"
    if arm in OWN_STARTS:
        return f"{arm.partition('-')[0]}-gradient"
    return "dac-gan" if arm.endswith("-gan") else "dac"


@dataclass(frozen=True)
class Design:
    data: Path  # holds train/ and val/
    size: Path | None  # keys that override every recipe
    arms: list[str]
    seeds: int
    warm_steps: int
    steps: int
    tones: int

    def runs(self) -> list[tuple[str, int]]:
        """Arms and seeds, first seed first."""
        return [
            (arm, seed)
            for seed in range(self.seeds)
            for arm in self.arms
            if seed == 0 or arm in _EVERY_SEED or arm in _CHANGED_AT_EVERY_SEED
        ]

    def fixed(self) -> dict[str, object]:
        """What may not change while a study goes on. Arms and seeds may be added."""
        return {
            "data": str(self.data.absolute()),
            "size": decode_unicode(self.size.read_bytes(), self.size) if self.size else None,
            "warm_steps": self.warm_steps,
            "steps": self.steps,
            "tones": self.tones,
        }
