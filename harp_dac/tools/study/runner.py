"""Train and measure a study's runs, and keep whatever is finished."""

import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Lock
from typing import cast

import yaml

from harp_dac.coding.weights.loading import trained_steps
from harp_dac.config.files import find_config
from harp_dac.config.resolve import load_config
from harp_dac.evaluation.metrics.asr import Recogniser
from harp_dac.evaluation.metrics.kad import load_embedding
from harp_dac.evaluation.metrics.perceptual import check_installed
from harp_dac.evaluation.results.stored import RULES
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.loading import load_checkpoints
from harp_dac.init.transform import narrowest
from harp_dac.report.page import write_report
from harp_dac.report.plots import save_as_vectors
from harp_dac.report.tables import number_cell
from harp_dac.support.errors import STOPPED, Stopped, UserError
from harp_dac.support.outputs import read_json, replacing, write_json, write_text
from harp_dac.tools.study.design import (
    ARMS,
    MIMI,
    OWN_KEYS,
    OWN_STARTS,
    START,
    Design,
    Keys,
    on_model_of,
)
from harp_dac.tools.study.figure import order_figure
from harp_dac.tools.study.measure import measure
from harp_dac.tools.study.result import RunResult
from harp_dac.tools.study.tables import BASELINE, study_markdown

# The steps that all arms share must favour none of them, so they have no dropout or band loss.
_WARM_RECIPES = {"dac": "base", "bscodec": "bscodec44k"}
# Without a cooldown, the learning rate falls to this share, so that the last batches matter little.
_ANNEALED_TO = 0.1


class Study:
    """Trains and measures the runs of a design, and writes their tables.

    `output` is the study's folder. A run whose figures are in its results/ is not run again.
    """

    def __init__(self, design: Design, output: Path):
        self.design = design
        self.output = output.absolute()
        self._training: dict[str, Lock] = defaultdict(Lock)
        self._measuring = Lock()  # the runs share one cache, and the pretrained models
        size = load_config(["--args.load", str(design.size)] if design.size else [])
        self._fits_a_transform = size.run.starts_as_transform
        self._rate_factors = size.run.lr_factors
        for metric in design.metrics:
            check_installed(metric)
        self._embedding = load_embedding(design.kad) if design.kad else None
        self._recogniser = Recogniser(design.asr) if design.asr else None
        fixed = design.fixed()
        record = self.output / "study.json"
        earlier = read_json(record) if record.exists() else write_json(record, fixed)
        if changed := [name for name in fixed if fixed[name] != earlier.get(name)]:
            raise UserError(f"{self.output} holds a study with another --{changed[0]}")

    def run(self, jobs: int = 1) -> None:
        """Finish every run, training `jobs` at a time; then write the tables and the report."""
        pool = ThreadPoolExecutor(jobs)
        try:
            results = list(pool.map(lambda run: self._result(*run), self.design.runs()))
        finally:
            pool.shutdown(cancel_futures=True)
        write_text(self.output / "results.md", study_markdown(results))
        figure = order_figure(results)
        save_as_vectors(figure, self.output / "order.pdf")
        with replacing(self.output / "order.png") as file:
            figure.savefig(file, dpi=100)
        print(f"Differences within a seed, order and the probe: {self.output / 'results.md'}")
        self._report()

    def _report(self) -> None:
        """Write the report of the runs whose folders are kept, with each arm's seeds pooled."""
        folders = [
            (arm, self.output / "runs" / f"{arm}-seed{seed}") for arm, seed in self.design.runs()
        ]
        kept = [f"{arm}={folder}" for arm, folder in folders if folder.is_dir()]
        if not kept:
            return
        loaded = load_checkpoints(kept)
        # After a warm start, every seed of the untrained arm has the same weights.
        systems = list({(s.pool or s.name, s.digest): s for s in loaded}.values())
        names = [system.pool or system.name for system in systems]
        plain = (on_model_of(name, BASELINE) for name in names)
        baseline = next((name for name in plain if name in names), None)
        evaluate(
            self.design.data / "val",
            systems,
            self.output,
            self.design.metrics,
            sample_rate=systems[0].codec.groups.sample_rate,
            examples=2,
            baseline=baseline,
        )
        print(f"Scores, plots and LaTeX tables: {write_report(self.output)}")

    def _result(self, arm: str, seed: int) -> RunResult:
        name = f"{arm}-seed{seed}"
        path = self.output / "results" / f"{name}.json"
        earlier = _read_result(path) if path.exists() else None
        if earlier and earlier.get("rules") != RULES:
            if not (self.output / "runs" / name).is_dir():
                raise UserError(
                    f"{path} was scored by an earlier release's rules, and its run is gone. "
                    "Delete it to train that run again, or choose another --output."
                )
            earlier = None
        if earlier and self._has_all_metrics(earlier):
            return earlier
        folder = self._trained(arm, seed)
        design = self.design
        with self._measuring:
            measured = measure(
                folder,
                design.data / "val",
                self.output / "cache",
                design.tones,
                design.metrics,
                self._embedding,
                self._recogniser,
                design.model_domain,
            )
        if earlier:
            measured["added"] = earlier.get("added", {}) | measured["added"]
            measured["models"] = earlier.get("models", {}) | measured["models"]
        by_tier = (number_cell(db, 2) for db in measured["si_sdr"])
        print(f"{name}: SI-SDR by tier", *by_tier, flush=True)
        return cast(RunResult, write_json(path, {"arm": arm, "seed": seed, **measured}))

    def _has_all_metrics(self, result: RunResult) -> bool:
        models = {"kad": self._embedding, "wer": self._recogniser}
        return all(metric in result.get("added", {}) for metric in self.design.metrics) and all(
            result.get("models", {}).get(metric) == model.name
            for metric, model in models.items()
            if model
        )

    def _trained(self, arm: str, seed: int) -> Path:
        # Within a seed, all arms see the same excerpts in the same order.
        keys: Keys = {"repeat": seed, "num_iters": self.design.steps}
        start = self._start(arm, seed)
        return self._train(f"{arm}-seed{seed}", ARMS[arm], keys | OWN_KEYS.get(arm, {}), start)

    def _start(self, arm: str, seed: int) -> Path | None:
        """Return the run whose weights the arm begins with, or None if it makes its own."""
        if arm.startswith(MIMI):
            return None
        if arm in OWN_STARTS:
            earlier = OWN_STARTS[arm]
            return self._trained(earlier, seed) if earlier else None
        if self.design.warm_steps:
            architecture = "bscodec" if arm == "bscodec" else "dac"
            keys: Keys = {"num_iters": self.design.warm_steps}
            keys |= OWN_KEYS.get(on_model_of(arm, "dac"), {})
            name = f"warm-{on_model_of(arm, architecture)}"
            return self._train(name, _WARM_RECIPES[architecture], keys, None)
        # A transform is fitted once a seed. Random weights follow from the seed alone.
        start = on_model_of(arm, START)
        is_shared = self._fits_a_transform and arm not in (start, "bscodec")
        return self._trained(start, seed) if is_shared else None

    def _train(self, name: str, recipe: str, keys: Keys, start: Path | None) -> Path:
        with self._training[name]:  # several arms may ask for one start
            return self._train_alone(name, recipe, keys, start)

    def _train_alone(self, name: str, recipe: str, keys: Keys, start: Path | None) -> Path:
        folder = self.output / "runs" / name
        steps = cast(int, keys["num_iters"])
        if trained_steps(folder) >= steps:
            return folder
        places = {"args.load": self._write_config(name, recipe, keys, start is not None)}
        places |= {"data": self.design.data, "save_path": folder}
        places |= {"init_from": start} if start else {}
        command = [sys.executable, "-m", "harp_dac.train", "--resume_if_present"]
        command += [f"--{key}={place}" for key, place in places.items()]
        print(f"{name}: training; see {folder / 'log.txt'}", flush=True)
        status = subprocess.run(command, stdout=subprocess.DEVNULL).returncode
        if status == STOPPED:
            raise Stopped(f"{name} was stopped. Run the same command to continue.")
        if status:
            raise UserError(f"{name} failed")
        return folder

    def _write_config(self, name: str, recipe: str, keys: Keys, is_warm: bool) -> Path:
        design = self.design
        path = self.output / "configs" / f"{name}.yml"
        includes = [find_config(f"conf/{recipe}.yml")]
        includes += [design.size] if design.size and not name.startswith(MIMI) else []
        keys = {"$include": [str(file.absolute()) for file in includes]} | keys
        if self._fits_a_transform:  # the size's own kind of start stands
            keys.pop("init", None)
        write_text(path, yaml.safe_dump(keys))
        values = load_config(["--args.load", str(path)]).values
        own_factors = keys.get("lr_factors")
        if isinstance(own_factors, dict):  # An arm changes only some of the size's factors.
            keys["lr_factors"] = self._rate_factors | own_factors
        if values["architecture"] == "bscodec" and design.size:  # four half-width DACs make one
            least = (0, 0)
            if self._fits_a_transform:
                least = narrowest(values["DAC.encoder_rates"], values["DAC.decoder_rates"])
            for key, width in zip(("DAC.encoder_dim", "DAC.decoder_dim"), least, strict=True):
                keys[key] = max(values[key] // 2, width)
            keys["lambdas.mel/bands"] = values["lambdas"]["mel/loss"]
        if is_warm:  # the learning rates go on from where the warm start left them
            decay = values["ExponentialLR.gamma"] ** design.warm_steps
            keys |= {n: rate * decay for n, rate in values.items() if n.endswith("AdamW.lr")}
        if (is_warm or self._fits_a_transform) and not values["lr_cooldown"]:
            keys["ExponentialLR.gamma"] = _ANNEALED_TO ** (1 / design.steps)
        if not is_warm and (values["GroupQuantizer.seed_step"] or 0) >= values["num_iters"]:
            flag = "--warm_steps" if design.warm_steps else "--steps"
            raise UserError(f"{flag} must exceed GroupQuantizer.seed_step of {design.size}")
        write_text(path, yaml.safe_dump(keys))
        return path


def _read_result(path: Path) -> RunResult:
    return cast(RunResult, read_json(path))
