"""The config of a resumed run is its checkpoint's, changed only by what the user has changed.

That is a flag given now, or an edit to their own YAML since the last start. To tell an edit from
what a flag once overrode, or from a new release's change to a shipped config, each checkpoint
records what the files said.
"""

import glob
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from harp_dac.config import schema
from harp_dac.config.files import Setting, parse_yaml
from harp_dac.config.flags import IMPORTS, flag_setting
from harp_dac.config.records import CONFIG_FILE, ConfigFiles, RunRecord
from harp_dac.config.resolve import Config, Request, convert_setting, default_values, resolve
from harp_dac.config.sections import EXECUTION_KEYS, PLACE_KEYS
from harp_dac.config.values import RawValue, is_boolean
from harp_dac.plugins.imports import import_code
from harp_dac.plugins.registry import LOSSES
from harp_dac.support import cache
from harp_dac.support.errors import UserError
from harp_dac.training.step.state import STATE_FILE, read_state

START_KEYS = ("init_from", "init", "seed", "repeat")
"""The keys that decide a run's first weights."""
_RESUME_FLAGS = ("resume", "resume_if_present")
_ABSENT = object()

Settings = dict[str, Setting]


def load_run_config(argv: Sequence[str]) -> Config:
    """Resolve the trainer's arguments as `load_config` does, on top of any checkpoint to resume.

    Raises:
        UserError: Also if it is unclear whether the files are meant to change the run.
    """
    request = Request(argv)
    _expand_resume_flag(request)
    for entry in request.imports:
        if not _was_imported_before(entry):
            cache.save(("import", entry), {})
    checkpoint = _find_checkpoint(request)
    if checkpoint is None:
        return replace(resolve(request), files=_Files(request).record)

    stored = _as_settings(read_state(checkpoint)["config"], str(checkpoint))
    _import_runs_code(request, stored, checkpoint)
    files = _Files(request)
    earlier = RunRecord.load(checkpoint)
    base = {
        name: _with_paths_from(earlier.working_directory, setting)
        for name, setting in _flatten(stored).items()
    }
    merged = base | files.find_edits(base, earlier.config_files, checkpoint)
    place = [setting for setting in request.loaded if setting.name in PLACE_KEYS]
    request.loaded = [Setting("lambdas", {}, str(checkpoint)), *place] + [
        setting
        for name, setting in merged.items()
        if name not in PLACE_KEYS and not (setting.raw is None and _is_optional(name))
    ]
    config = resolve(request)
    if not config.run.resume and _went_back_to(config.run.tag, Path(config.run.save_path)):
        config = config.updated({"tag": "latest"})
    return replace(config, files=files.record if files.path else earlier.config_files)


def _expand_resume_flag(request: Request) -> None:
    """Turn `--resume FOLDER` into the flags `--resume`, `--save_path` and perhaps `--tag`."""
    for name, words in list(request.flags):
        if name not in _RESUME_FLAGS or len(words) != 1:
            continue
        folder = Path(words[0]).expanduser()
        if is_boolean(words[0]) and not (folder / CONFIG_FILE).is_file():
            continue
        meant = {"save_path": str(folder)}
        if (folder / STATE_FILE).is_file():
            path = Path(os.path.abspath(folder))
            run = next((p for p in path.parents if (p / CONFIG_FILE).is_file()), None)
            if run is None:
                raise UserError(
                    f"--{name}: {folder} is a checkpoint outside a run's folder. Move it to "
                    "RUN/latest, and resume RUN."
                )
            meant = {"save_path": str(run), "tag": str(path.relative_to(run))}
        for key, given in request.flags:
            if key in meant and os.path.abspath(" ".join(given)) != os.path.abspath(meant[key]):
                raise UserError(f"--{name} {folder} and --{key} name different checkpoints")
        words.clear()
        request.flags += [(key, [value]) for key, value in meant.items()]


def _place(request: Request) -> dict[str, Any]:
    """Return the values of `PLACE_KEYS`, which can be known before the run's code is imported."""
    flags = [flag_setting(name, words) for name, words in request.flags if name in PLACE_KEYS]
    last = {setting.name: setting for setting in request.loaded + flags}
    defaults = default_values()
    return {
        name: convert_setting(last[name], request.variables) if name in last else defaults[name]
        for name in PLACE_KEYS
    }


def _find_checkpoint(request: Request) -> Path | None:
    """Return the checkpoint whose config is the base. The trainer reports one that is missing."""
    place = _place(request)
    if not any(place[name] for name in _RESUME_FLAGS):
        return None
    run, tag = Path(place["save_path"]), place["tag"]
    if not place["resume"] and _went_back_to(tag, run):
        tag = "latest"
    # A kill may have left the checkpoint under its pending name, or only the first `best`.
    names = [tag, f".{tag}.next", "latest", "best"]
    return next((run / name for name in names if (run / name / STATE_FILE).is_file()), None)


def _went_back_to(tag: str, run: Path) -> bool:
    """Return whether `latest` already continues `tag`, so a requeued job need not go back again."""
    changes = RunRecord.load(run / "latest").changes if tag != "latest" else []
    return any(change["key"] == "tag" and change["after"] == tag for change in changes)


def _import_runs_code(request: Request, stored: list[Setting], checkpoint: Path) -> None:
    """Import the code that the run had, unless the command names it anew, and add it to `request`.

    A checkpoint may be a stranger's, so it only repeats an import that this user has asked for.
    """
    given = {Path(entry).name for entry in request.imports}
    names_code = bool(given) or any(name == IMPORTS.argument for name, _ in request.flags)
    for setting in (setting for setting in stored if setting.name == IMPORTS.argument):
        for entry in convert_setting(setting, {}):
            is_gone = os.path.isabs(entry) and not os.path.exists(entry)
            if Path(entry).name in given or (is_gone and names_code):
                continue
            if is_gone or not _was_imported_before(entry):
                cause = "is gone" if is_gone else "you have not imported on this machine"
                raise UserError(
                    f"{checkpoint} was trained with the code {entry}, which {cause}. Name it with "
                    "--imports."
                )
            import_code([entry], f"{checkpoint}: imports")
            request.imports.append(entry)


def _was_imported_before(entry: str) -> bool:
    return cache.load(("import", entry)) is not None


class _Files:
    """What the config files of a command say: the user's own, and the shipped ones."""

    def __init__(self, request: Request):
        self.request = request
        self.path = os.path.realpath(request.file) if request.file else ""
        bottom = [replace(s, shipped=s.origin) for s in _as_settings(default_values(), "defaults")]
        self.every = _flatten(bottom + request.loaded)
        self.record: ConfigFiles = {
            "path": self.path,
            "includes": list(dict.fromkeys(s.shipped for s in request.loaded if s.shipped)),
            "own": self._values(s for s in self.every.values() if not s.shipped),
            "shipped": self._values(
                _flatten(s for s in bottom + request.loaded if s.shipped).values()
            ),
        }

    def find_edits(self, base: Settings, then: ConfigFiles | None, checkpoint: Path) -> Settings:
        """Return the settings that replace those of `base`, given what the files said `then`."""
        stored = self._values(base.values())
        edits, unclear = self._compare(then) if then else self._compare_without_record(stored)
        flagged = {name for name, _ in self.request.flags}
        values = self._values(self.every.values())
        differing = [
            name
            for name in sorted(unclear - flagged - EXECUTION_KEYS)
            if values.get(name) != stored.get(name)
            and name.rpartition("/")[2] not in flagged
            and not (name.startswith("lambdas.") and "lambdas" in flagged)
        ]
        if differing:
            source = f"was last started with {then['path'] or 'no file'}" if then else "differs"
            raise UserError(
                f"{self.request.file} would change {', '.join(differing)}, but {checkpoint.parent} "
                f"{source}. To continue that run, give --resume {checkpoint.parent} with flags for "
                "what should change. For another experiment, choose another --save_path."
            )
        # A command that could begin a run says which first weights it means, even by silence.
        named = flagged | self.record["own"].keys()
        names_data = any(name == "data" or name.endswith("dataset.folders") for name in named)
        if names_data and not _place(self.request)["resume"]:
            shipped = (then or self.record)["shipped"]
            edits |= {name for name in START_KEYS if stored.get(name) != shipped.get(name)}
        return {name: self.every.get(name, Setting(name, None, self.path)) for name in edits}

    def _compare(self, then: ConfigFiles) -> tuple[set[str], set[str]]:
        """Return the keys that the user has edited, and those of them that may be a mistake."""
        now = self.record
        edits = {name for name, new in now["own"].items() if then["own"].get(name, _ABSENT) != new}
        switched = set()
        if now["includes"] != then["includes"]:
            names = (now["shipped"] | then["shipped"]).keys() - now["own"].keys()
            switched = {n for n in names if now["shipped"].get(n) != then["shipped"].get(n)}
        if now["path"] == then["path"]:
            return edits | switched | (then["own"].keys() - now["own"].keys()), set()
        unclear = switched if now["includes"] else set()
        return edits, unclear if _place(self.request)["resume"] else unclear | edits

    def _compare_without_record(self, stored: dict[str, Any]) -> tuple[set[str], set[str]]:
        """Do the same for an earlier release's run. There, an edit looks like a forgotten flag."""
        own = set(self.record["own"])
        if stored.get("init_from"):  # The weights have overridden these.
            own = {name for name in own if not name.startswith(("DAC.", "Discriminator."))}
        edits = own & {*EXECUTION_KEYS, "num_iters"}
        return edits, own - edits - {IMPORTS.argument}

    def _values(self, settings: Iterable[Setting]) -> dict[str, Any]:
        """Convert `settings`. A faulty one stays text, and is reported only if it takes effect."""
        values: dict[str, Any] = {}
        for setting in settings:
            try:
                values[setting.name] = convert_setting(setting, self.request.variables)
            except UserError:
                values[setting.name] = setting.raw
        return values


def _as_settings(values: dict[str, Any], origin: str) -> list[Setting]:
    """Return the settings of a file that holds `values`."""
    content = parse_yaml(Config(values).to_yaml(), origin)
    assert isinstance(content, dict)
    return [Setting(name, raw, origin) for name, raw in content.items()]


def _flatten(settings: Iterable[Setting]) -> Settings:
    """Return each key's last setting. Each loss's weight is a key, which is None if unset."""
    last = {}
    for setting in settings:
        if setting.name == "lambdas" and isinstance(setting.raw, dict):
            for loss, raw in (dict.fromkeys(LOSSES) | setting.raw).items():
                last[f"lambdas.{loss}"] = replace(setting, name=f"lambdas.{loss}", raw=raw)
        else:
            last[setting.name] = setting
    return last


def _is_optional(name: str) -> bool:
    """Return whether a config has the key `name` only if it is set."""
    return name not in default_values()


def _with_paths_from(folder: str, setting: Setting) -> Setting:
    """Return `setting` with the paths that were relative to `folder` made absolute."""
    if folder in ("", os.getcwd()):
        return setting

    def rebase(raw: RawValue) -> RawValue:
        if isinstance(raw, dict):
            return {name: rebase(item) for name, item in raw.items()}
        if isinstance(raw, list):
            return [rebase(item) for item in raw]
        if not raw or not schema.may_be_a_path(setting.name, raw):
            return raw
        source, colon, location = raw.partition(":")
        for prefix, path in [("", raw), *([(source + colon, location)] if location else [])]:
            whole = os.path.join(folder, path)
            if os.path.lexists(whole) or next(glob.iglob(whole, recursive=True), None):
                return prefix + whole
        return raw

    return replace(setting, raw=rebase(setting.raw))
