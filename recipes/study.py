"""`python recipes/study.py`: train recipes x seeds on a folder, evaluate them, and report.

Run it again to continue: whatever is finished is kept.
"""

import subprocess
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Lock
from typing import Any

import yaml

from harp_dac.arguments import Parser, at_least, user_path
from harp_dac.config.files import find_config
from harp_dac.config.resolve import load_config
from harp_dac.errors import UserError, run_command
from harp_dac.evaluation.analysis import learned_centres
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems import load_checkpoints
from harp_dac.outputs import read_json, write_json, write_text
from harp_dac.report.page import write_report
from harp_dac.report.study import study_markdown
from harp_dac.weights import find_weights, read_weights

EVERY_SEED = {
    "dac": "dac44k",
    "dropout-only": "ablations/dropout-only",
    "harp": "harp44k",
    "harp-sampled": "harp44k-fast",
    "released": "harp44k-released",
    "ordered": "harp44k-ordered",
}
_ABLATIONS = """shelf-only no-cumulative no-stop-gradient rectangular-bands fixed-bands
band-weight-400 gradient-codebooks""".split()
ARMS = EVERY_SEED | {name: f"ablations/{name}" for name in _ABLATIONS} | {"bscodec": "bscodec44k"}


def main(argv: list[str]) -> None:
    parser = Parser.of_command(__doc__)
    add = parser.add_argument
    add("--data", required=True, type=user_path, metavar="DIR", help="holds train/ and val/")
    add("--output", required=True, type=user_path, metavar="OUT")
    add(
        "--size",
        default="conf/small.yml",
        metavar="YML",
        help="keys that override every recipe, or 'paper' (default: conf/small.yml)",
    )
    add(
        "--arms",
        nargs="+",
        choices=ARMS,
        default=list(ARMS),
        metavar="ARM",
        help=f"default: all of {', '.join(ARMS)}",
    )
    add(
        "--seeds",
        type=at_least(1),
        default=3,
        help="of the first six arms; the others run once (default: 3)",
    )
    add(
        "--warm_steps",
        type=at_least(0),
        default=800,
        help="of plain training that all arms start from (default: 800)",
    )
    add("--steps", type=at_least(1), default=400, help="of each arm after that (default: 400)")
    add("--tones", type=at_least(1), default=500, help="of the harmonic probe (default: 500)")
    add("--jobs", type=at_least(1), default=1, help="runs to train at a time; keep 1 on GPUs")
    args = parser.parse_args(argv)
    for part in ("train", "val"):
        if not (args.data / part).is_dir():
            raise UserError(f"--data {args.data} has no {part}/ folder")
    Study(args).run()


class Study:
    def __init__(self, args: Namespace):
        self.args, self.output = args, args.output.absolute()
        self.size = [] if args.size == "paper" else [str(find_config(args.size).absolute())]
        self._warming = {"dac": Lock(), "bscodec": Lock()}
        self._warm: set[str] = set()
        self._measuring = Lock()  # reading audio silences the whole process's stderr
        design = {name: getattr(args, name) for name in ("warm_steps", "steps", "tones")}
        design |= {
            "data": str(args.data.absolute()),
            "size": [Path(p).read_text() for p in self.size],
        }
        record = self.output / "study.json"
        earlier = read_json(record) if record.exists() else write_json(record, design)
        if changed := [name for name in design if design[name] != earlier.get(name)]:
            raise UserError(f"{self.output} holds a study with another --{changed[0]}")

    def run(self) -> None:
        arms = self.args.arms
        plan = [
            (arm, s) for s in range(self.args.seeds) for arm in arms if not s or arm in EVERY_SEED
        ]
        pool = ThreadPoolExecutor(self.args.jobs)
        try:
            results = list(pool.map(lambda run: self._result(*run), plan))
        finally:
            pool.shutdown(cancel_futures=True)
        write_text(self.output / "results.md", study_markdown(results))
        systems = load_checkpoints([f"{arm}={self.output / 'runs' / arm}-seed0" for arm in arms])
        evaluate(self.args.data / "val", systems, self.output, metrics=(), examples=2)
        print(f"Tables: {self.output / 'results.md'}")
        print(f"Report of the first seed: {write_report(self.output)}")

    def _result(self, arm: str, seed: int) -> dict[str, Any]:
        name = f"{arm}-seed{seed}"
        path = self.output / "results" / f"{name}.json"
        if path.exists():
            return read_json(path)
        # Within a seed, all arms see the same excerpts in the same order.
        keys = {"seed": seed, "AudioLoader.shuffle_state": seed + 1, "num_iters": self.args.steps}
        folder = self._train(
            name, ARMS[arm], keys, self._warm_start("bscodec" if arm == "bscodec" else "dac")
        )
        with self._measuring:
            (system,) = load_checkpoints([str(folder)])
            summary = evaluate(
                self.args.data / "val",
                [system],
                folder / "evaluation",
                (),
                examples=0,
                cache=self.output / "cache",
            )
            probe = Probe(self.args.tones).run(system.codec)
        scores = summary["domains"]["all"]["scores"]
        result: dict[str, Any] = {"arm": arm, "seed": seed, "files": scores[0]["files"]}
        result |= {
            m: [s["metrics"][m]["mean"] for s in scores]
            for m in ("si_sdr", "mel_distance", "centroid")
        }
        result |= {m: [s[m] for s in scores] for m in ("kbps", "codebook_usage")}
        result |= {
            "learned_centres": [c["centre"] for c in learned_centres(system) or []],
            "probe": probe,
        }
        print(
            f"{name}: SI-SDR by tier", *(f"{value:.2f}" for value in result["si_sdr"]), flush=True
        )
        return write_json(path, result)

    def _warm_start(self, architecture: str) -> Path | None:
        """Trained without dropout or band loss, so that it favours no arm."""
        if not self.args.warm_steps:
            return None
        name = f"warm-{architecture}"
        with self._warming[architecture]:
            if name not in self._warm:
                self._train(
                    name,
                    "base" if architecture == "dac" else "bscodec44k",
                    {"num_iters": self.args.warm_steps},
                    None,
                )
                self._warm.add(name)
        return self.output / "runs" / name

    def _train(self, name: str, recipe: str, keys: dict[str, Any], start: Path | None) -> Path:
        folder, path = self.output / "runs" / name, self.output / "configs" / f"{name}.yml"
        includes = {"$include": [str(find_config(f"conf/{recipe}.yml").absolute()), *self.size]}
        write_text(path, yaml.safe_dump(includes | keys))
        values = load_config(["--args.load", str(path)]).values
        if values["architecture"] == "bscodec" and self.size:  # four half-width DACs make one
            keys = keys | {n: values[n] // 2 for n in ("DAC.encoder_dim", "DAC.decoder_dim")}
            keys["lambdas.mel/bands"] = values["lambdas"]["mel/loss"]
        if start:  # the learning rates go on from where the warm start left them
            decay = values["ExponentialLR.gamma"] ** self.args.warm_steps
            keys = keys | {n: rate * decay for n, rate in values.items() if n.endswith("AdamW.lr")}
        elif (
            name.startswith("warm")
            and (values["GroupQuantizer.seed_step"] or 0) >= keys["num_iters"]
        ):
            raise UserError("--warm_steps must exceed GroupQuantizer.seed_step")
        write_text(path, yaml.safe_dump(includes | keys))

        places = {"args.load": path, "data": self.args.data, "save_path": folder} | (
            {"init_from": start} if start else {}
        )
        command = [
            sys.executable,
            "-m",
            "harp_dac.train",
            "--resume_if_present",
            *(f"--{k}={v}" for k, v in places.items()),
        ]
        print(f"{name}: training; see {folder / 'log.txt'}", flush=True)
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
            raise UserError(f"{name} failed")
        if read_weights(find_weights(str(folder))).notes["step"] < keys["num_iters"]:
            raise UserError(f"{name} was stopped. Run the same command to continue.")
        return folder


if __name__ == "__main__":
    run_command(main)
