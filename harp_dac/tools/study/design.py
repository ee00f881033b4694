"""The arms that a study can compare, and the runs that it makes of them.

An *arm* is a recipe, perhaps with some keys changed. A *run* is an arm at one seed.
"""

from dataclasses import dataclass
from pathlib import Path

from harp_dac.support.text import read_text

Keys = dict[str, object]
_Arm = tuple[str, Keys]  # a config below conf/, and keys that override it and the study's size

START = "start"  # the first weights of the other arms, measured without training
WIDE = "wide-"  # An arm with this prefix is its namesake with the codebooks of quick.yml.
MIMI = "mimi-"  # An arm with this prefix fine-tunes Mimi, whatever the study's size.

_WIDE_CODEBOOKS: Keys = {"DAC.codebook_dim": [8, 8, 64, 8, 16, 32, 64, 128, 128]}
_BY_GRADIENT: Keys = {"GroupQuantizer.codebook_update": "gradient"}
_ADVERSARIAL: Keys = {"lambdas.adv/gen_loss": 1, "lambdas.adv/feat_loss": 2}


def _ablations(*names: str) -> dict[str, _Arm]:
    return {name: (f"ablations/{name}", {}) for name in names}


def _straight_through(*commitment_weights: float) -> dict[str, _Arm]:
    keys: Keys = {"GroupQuantizer.estimator": "straight_through", "lambdas.vq/codebook_loss": 1}
    return {
        f"straight-through-{weight}": (
            "ablations/dropout-only",
            keys | {"lambdas.vq/commitment_loss": weight},
        )
        for weight in commitment_weights
    }


def _ordered(shelf_db: int, leakage_weight: int, keys: Keys | None = None) -> _Arm:
    """Return the ordered recipe with this shelf and leakage weight, and with any further keys."""
    own: Keys = {"shelf_db": shelf_db, "lambdas.band/leakage": leakage_weight}
    return "harp44k-ordered", (keys or {}) | own


# The arms on which an answer rests. They run at every seed.
_ANSWERING: dict[str, _Arm] = {
    START: ("dac44k", _BY_GRADIENT | {"AdamW.lr": 0, "num_iters": 1}),
    "dac": ("dac44k", {}),
    **_ablations("dropout-only"),
    "harp": ("harp44k", {}),
    "band-weight-50": ("harp44k", {"lambdas.band/loss": 50}),
    **_ablations("band-weight-400", "no-cumulative", "no-stop-gradient", "rectangular-bands"),
    "bscodec": ("bscodec44k", {}),
    **_straight_through(2),  # This is the best of the three commitment weights.
    "ordered": ("harp44k-ordered", {}),
}
# The arms that explore a setting. They run once.
_EXPLORING: dict[str, _Arm] = {
    "dac-gan": ("dac44k", _ADVERSARIAL),
    "harp-gan": ("harp44k", _ADVERSARIAL),
    **_straight_through(0.25, 16),
    **{
        f"shelf-{depth}-leakage-{weight}": _ordered(depth, weight)
        for depth, weight in [(40, 14), (40, 35), (10, 35), (0, 100)]
    },
}
DEFAULT_ARMS = [*_ANSWERING, *_EXPLORING]

# The remaining arms run only when they are named.
_EMA: Keys = {
    "GroupQuantizer.codebook_update": "ema",
    "GroupQuantizer.ema_decay": 0.99,
    "GroupQuantizer.revive_below": 0,
}
_CODEBOOKS: dict[str, Keys] = {
    "gradient": _BY_GRADIENT,
    "ema": _EMA,
    "ema-revived": _EMA | {"GroupQuantizer.seed_step": 0, "GroupQuantizer.revive_below": 0.02},
}
# A fitted quantizer has a head start on what each stage codes. With these keys the loss decides.
_RANDOM_QUANTIZER: Keys = {
    "init": "transform",
    "init_clips": 0,
    "lr_factors": {"quantizer": 5, "*.out_proj": 1},
}
_RANDOM_BY_GRADIENT = _RANDOM_QUANTIZER | _BY_GRADIENT

_WIDE_ARMS: dict[str, _Arm] = {
    WIDE + arm: (_ANSWERING[arm][0], _ANSWERING[arm][1] | _WIDE_CODEBOOKS)
    for arm in (START, "dac", "dropout-only", "harp")
}
# The paper's band loss has a third of the weight of its mel loss.
_MIMI_KEYS: dict[str, Keys] = {
    START: {"AdamW.lr": 0, "num_iters": 1},
    "dac": {"GroupQuantizer.dropout": None, "DAC.quantizer_dropout": 1.0},
    "dropout-only": {},
    "harp": {"lambdas.band/loss": 1},
    "harp-x10": {"lambdas.band/loss": 10},
}
_MIMI_ARMS = {MIMI + arm: ("finetune-mimi-cpu", keys) for arm, keys in _MIMI_KEYS.items()}
_OTHER: dict[str, _Arm] = {
    **_WIDE_ARMS,
    **_MIMI_ARMS,
    "harp-sampled": ("harp44k-fast", {}),
    "released": ("harp44k-released", {}),
    **_ablations("shelf-only", "fixed-bands", "gradient-codebooks"),
    **{f"ordered-{w}": _ordered(40, w) for w in (150, 400)},
    **{f"random-{n}": ("dac44k", _RANDOM_QUANTIZER | keys) for n, keys in _CODEBOOKS.items()},
    "random-dropout-only": ("ablations/dropout-only", _RANDOM_BY_GRADIENT),
    "random-harp": ("harp44k", _RANDOM_BY_GRADIENT),
    "random-ordered": _ordered(40, 14, _RANDOM_BY_GRADIENT),
    **{f"random-ordered-{w}": _ordered(40, w, _RANDOM_BY_GRADIENT) for w in (20, 50)},
    "random-revived-ordered": _ordered(40, 14, _RANDOM_QUANTIZER | _CODEBOOKS["ema-revived"]),
    **{f"tuned-{n}": ("dac44k", keys) for n, keys in _CODEBOOKS.items()},
}
_AT_EVERY_SEED = {
    *_ANSWERING,
    *_WIDE_ARMS,
    *_MIMI_ARMS.keys() - {MIMI + START},
    "harp-sampled",
    "random-gradient",
    "random-harp",
    "random-ordered-20",
}

_ALL = _ANSWERING | _EXPLORING | _OTHER
# Each arm's config below conf/, and the keys that it changes.
ARMS = {name: recipe for name, (recipe, _) in _ALL.items()}
OWN_KEYS = {name: keys for name, (_, keys) in _ALL.items() if keys}
# The arms that do not begin from `START`: for each, the arm that it continues, if any.
OWN_STARTS: dict[str, str | None] = {arm: None for arm in ARMS if arm.startswith("random-")}
OWN_STARTS |= {f"tuned-{n}": "random-gradient" for n in _CODEBOOKS}


def on_model_of(arm: str, other: str) -> str:
    """Return the form of the arm `other` that trains the model of `arm`."""
    return next((prefix for prefix in (WIDE, MIMI) if arm.startswith(prefix)), "") + other


def baseline_arm(arm: str) -> str:
    """Return the arm that trains a plain DAC from the same first weights as `arm`."""
    if arm == "random-revived-ordered":
        return "random-ema-revived"
    if arm in OWN_STARTS:
        return f"{arm.partition('-')[0]}-gradient"
    return "dac-gan" if arm.endswith("-gan") else on_model_of(arm, "dac")


@dataclass(frozen=True)
class Design:
    """What a study trains, and how it scores the results.

    Attributes:
        data: a folder that holds train/ and val/.
        size: a config whose keys override every recipe, or None for the paper's size.
        arms: names from `ARMS`.
        seeds: how many seeds the main arms get. The others get one.
        warm_steps: steps of plain training that all arms share before their own.
        steps: each arm's own steps.
        tones: the number of tones in the harmonic probe.
        metrics: perceptual metrics to add, such as "visqol".
        kad: the embedding model for KAD, if that is wanted.
        asr: the Whisper model for the word error rate, if that is wanted.
        model_domain: the sub-folder of val/ that those two models score; by default, all of it.
    """

    data: Path
    size: Path | None
    arms: list[str]
    seeds: int
    warm_steps: int
    steps: int
    tones: int
    metrics: tuple[str, ...] = ()
    kad: str | None = None
    asr: str | None = None
    model_domain: str | None = None

    def runs(self) -> list[tuple[str, int]]:
        """Return the arm and the seed of every run, with all runs of the first seed first."""
        return [
            (arm, seed)
            for seed in range(self.seeds)
            for arm in self.arms
            if seed == 0 or arm in _AT_EVERY_SEED
        ]

    def fixed(self) -> dict[str, object]:
        """Return what may not change while a study goes on. Arms, seeds and metrics may."""
        return {
            "data": str(self.data.absolute()),
            "size": read_text(self.size) if self.size else None,
            "warm_steps": self.warm_steps,
            "steps": self.steps,
            "tones": self.tones,
        }
