"""Lock a run's folder, find its checkpoints, and record its settings."""

import errno
import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from harp_dac.config.records import CONFIG_FILE, RunRecord
from harp_dac.config.resolve import Config
from harp_dac.config.sections import RunSettings
from harp_dac.plugins.registry import ARCHITECTURES
from harp_dac.support.errors import UserError
from harp_dac.support.versions import versions
from harp_dac.training.run.checkpoints import clean_up
from harp_dac.training.step.state import STATE_FILE, read_state

_CONFIG_HEADER = "# A record of the run. To change a key, give it as a flag beside --resume.\n"


@contextmanager
def lock_run_folder(run: RunSettings) -> Iterator[Path | None]:
    """Create and lock the folder `run.save_path` for the duration of the context.

    Yields:
        The checkpoint to resume from, or None for a new run.

    Raises:
        UserError: If the folder cannot be locked, if the checkpoint to resume is missing, or if a
            new run would overwrite an old one.
    """
    folder = Path(run.save_path)
    if run.resume and not run.resume_if_present and not folder.is_dir():
        raise _nothing_to_resume(folder / run.tag)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    # A POSIX lock works over NFS, is not inherited by loader processes, and ends with this process.
    with (folder / ".lock").open("a") as lock:
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise UserError(f"{folder}: another run is using this folder") from None
            _remove_if_unused(folder, created)
            raise UserError(
                f"{folder} cannot be locked ({error.strerror}), so two runs could overwrite each "
                "other. Choose a --save_path on a file system with locks. Lustre needs the mount "
                "option flock."
            ) from None
        clean_up(folder)
        try:
            yield checkpoint_to_resume(run, folder)
        finally:
            _remove_if_unused(folder, created)


def _remove_if_unused(folder: Path, created: list[Path]) -> None:
    """Remove the `created` folders of a run that was refused before it began."""
    with suppress(OSError):
        if os.listdir(folder) == [".lock"]:
            (folder / ".lock").unlink()
            for path in created:
                path.rmdir()


def checkpoint_to_resume(run: RunSettings, folder: Path) -> Path | None:
    """Return the checkpoint in `folder` that the settings `run` ask to resume, or None.

    Raises:
        UserError: If that checkpoint is missing, or if a new run would overwrite an old one.
    """
    wanted = folder / run.tag
    tags = set()
    for name in ("harp", *ARCHITECTURES):
        tags |= {file.parents[1].name for file in folder.glob(f"*/{name}/*.pth")}
    existing = sorted(tags)
    if not (run.resume or run.resume_if_present):
        if existing:
            raise UserError(
                f"{folder} already holds a run. Continue it with --resume, or choose another "
                "--save_path."
            )
        return None
    if wanted.is_dir():
        return wanted
    # Killed during its very first save, a run has `best` but no `latest` yet.
    if run.resume_if_present and existing == ["best"] and run.tag == "latest":
        return folder / "best"
    if existing or not run.resume_if_present:
        raise _nothing_to_resume(wanted, existing)
    return None


def _nothing_to_resume(wanted: Path, existing: list[str] | None = None) -> UserError:
    hint = (
        f"Choose one of {', '.join(existing)} with --tag."
        if existing
        else "--resume_if_present starts afresh in that case."
    )
    return UserError(f"nothing to resume: there is no checkpoint {wanted}. {hint}")


def find_later_checkpoints(run: Path, resumed: Path, step: int) -> list[str]:
    """Return the tags in `run` that do not lie on the way to `resumed`, which is at `step`."""
    changes = RunRecord.load(resumed).changes

    def leads_to_it(other: Path) -> bool:
        try:
            own = RunRecord.load(other).changes
            own_step = read_state(other)["progress"]["step"]
        except UserError:
            return False
        later_steps = [step, *(change["step"] for change in changes[len(own) :])]
        return changes[: len(own)] == own and own_step <= min(later_steps)

    others = (file.parents[1] for file in sorted(run.glob(f"[!.]*/{STATE_FILE}")))
    return [other.name for other in others if other != resumed and not leads_to_it(other)]


def record_files(config: Config, record: RunRecord) -> dict[str, str]:
    """Return the text, by name, of the files that describe a run: its keys, record and versions."""
    # Whether this was a resume says nothing of the run, and would mislead a repeat of it.
    settled = config.updated({"resume": False, "tag": "latest"})
    return record.to_files() | {
        CONFIG_FILE: _CONFIG_HEADER + settled.to_yaml(),
        "versions.json": json.dumps(versions(), indent=2) + "\n",
    }
