"""Training and measuring a study's runs. Whatever is finished is kept."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Lock
from typing import Any

import yaml

from harp_dac.coding.weights import trained_steps
from harp_dac.config.files import find_config
from harp_dac.config.resolve import load_config
from harp_dac.evaluation.analysis import learned_centres
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems import load_checkpoints
from harp_dac.report.page import write_report
from harp_dac.study.design import ARMS, Design
from harp_dac.study.tables import study_markdown
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json, write_json, write_text

_WARM_RECIPES = {"dac": "base", "bscodec": "bscodec44k"}  # no dropout or band loss: no arm's own
_ANNEALED_TO = 0.1  # of the learning rate, so that the last batches matter little


class Study:
    def __init__(self, design: Design, output: Path):
        self.design, self.output = design, output.absolute()
        self._warming = {architecture: Lock() for architecture in _WARM_RECIPES}
        self._measuring = Lock()  # reading audio silences the whole process's stderr
        fixed, record = design.fixed(), self.output / "study.json"
        earlier = read_json(record) if record.exists() else write_json(record, fixed)
        if changed := [name for name in fixed if fixed[name] != earlier.get(name)]:
            raise UserError(f"{self.output} holds a study with another --{changed[0]}")

    def run(self, jobs: int = 1) -> None:
        pool = ThreadPoolExecutor(jobs)
        try:
            results = list(pool.map(lambda run: self._result(*run), self.design.runs()))
        finally:
            pool.shutdown(cancel_futures=True)
        write_text(self.output / "results.md", study_markdown(results))
        systems = load_checkpoints(
            [f"{arm}={self.output / 'runs' / arm}-seed0" for arm in self.design.arms]
        )
        evaluate(self.design.data / "val", systems, self.output, metrics=(), examples=2)
        print(f"Tables: {self.output / 'results.md'}")
        print(f"Report of the first seed: {write_report(self.output)}")

    def _result(self, arm: str, seed: int) -> dict[str, Any]:
        name = f"{arm}-seed{seed}"
        path = self.output / "results" / f"{name}.json"
        if path.exists():
            return read_json(path)
        # Within a seed, all arms see the same excerpts in the same order.
        keys = {"seed": seed, "AudioLoader.shuffle_state": seed + 1, "num_iters": self.design.steps}
        start = self._warm_start("bscodec" if arm == "bscodec" else "dac")
        folder = self._train(name, ARMS[arm], keys, start)
        with self._measuring:
            measured = self._measure(folder)
        print(f"{name}: SI-SDR by tier", *(f"{db:.2f}" for db in measured["si_sdr"]), flush=True)
        return write_json(path, {"arm": arm, "seed": seed} | measured)

    def _measure(self, folder: Path) -> dict[str, Any]:
        (system,) = load_checkpoints([str(folder)])
        reference, cache = self.design.data / "val", self.output / "cache"
        summary = evaluate(reference, [system], folder / "evaluation", (), examples=0, cache=cache)
        tiers = summary["domains"]["all"]["scores"]
        means = ("si_sdr", "mel_distance", "centroid")
        return {
            "files": tiers[0]["files"],
            **{name: [tier["metrics"][name]["mean"] for tier in tiers] for name in means},
            **{name: [tier[name] for tier in tiers] for name in ("kbps", "codebook_usage")},
            "learned_centres": [band["centre"] for band in learned_centres(system) or []],
            "probe": Probe(self.design.tones).run(system.codec),
        }

    def _warm_start(self, architecture: str) -> Path | None:
        if not self.design.warm_steps:
            return None
        with self._warming[architecture]:
            keys = {"num_iters": self.design.warm_steps}
            return self._train(f"warm-{architecture}", _WARM_RECIPES[architecture], keys, None)

    def _train(self, name: str, recipe: str, keys: dict[str, Any], start: Path | None) -> Path:
        folder = self.output / "runs" / name
        if trained_steps(folder) >= keys["num_iters"]:
            return folder
        places = {"args.load": self._write_config(name, recipe, keys, start is not None)}
        places |= {"data": self.design.data, "save_path": folder}
        places |= {"init_from": start} if start else {}
        command = [sys.executable, "-m", "harp_dac.train", "--resume_if_present"]
        command += [f"--{key}={place}" for key, place in places.items()]
        print(f"{name}: training; see {folder / 'log.txt'}", flush=True)
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
            raise UserError(f"{name} failed")
        if trained_steps(folder) < keys["num_iters"]:
            raise UserError(f"{name} was stopped. Run the same command to continue.")
        return folder

    def _write_config(self, name: str, recipe: str, keys: dict[str, Any], is_warm: bool) -> Path:
        path, design = self.output / "configs" / f"{name}.yml", self.design
        includes = [find_config(f"conf/{recipe}.yml"), *([design.size] if design.size else [])]
        keys = {"$include": [str(file.absolute()) for file in includes]} | keys
        write_text(path, yaml.safe_dump(keys))
        values = load_config(["--args.load", str(path)]).values
        if values["architecture"] == "bscodec" and design.size:  # four half-width DACs make one
            keys |= {n: values[n] // 2 for n in ("DAC.encoder_dim", "DAC.decoder_dim")}
            keys["lambdas.mel/bands"] = values["lambdas"]["mel/loss"]
        if is_warm:  # the learning rates go on from where the warm start left them
            decay = values["ExponentialLR.gamma"] ** design.warm_steps
            keys |= {n: rate * decay for n, rate in values.items() if n.endswith("AdamW.lr")}
            keys["ExponentialLR.gamma"] = _ANNEALED_TO ** (1 / design.steps)
        elif (values["GroupQuantizer.seed_step"] or 0) >= keys["num_iters"]:
            flag = "--warm_steps" if design.warm_steps else "--steps"
            raise UserError(f"{flag} must exceed GroupQuantizer.seed_step of {design.size}")
        write_text(path, yaml.safe_dump(keys))
        return path
