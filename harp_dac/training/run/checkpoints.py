"""Write checkpoints so that a name such as `latest` never holds an incomplete one.

A checkpoint is first written to a scratch folder, and then renamed. Links could be swapped in one
step, but `cp -r` and `tar` would then copy a link in place of the checkpoint.
"""

import copy
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path

import torch

from harp_dac.support.errors import UserError

STALLED = "stalled"
"""The tag that stands in for `latest` while a run cannot train."""
START = "start"
"""The tag of the weights that a fine-tuning run began with."""
_WORK = ".checkpoints"


def milestone_tag(step: int) -> str:
    """Return the folder name for a checkpoint of `save_iters`, such as `50k` for `step` 50000."""
    return f"{step // 1000}k" if step % 1000 == 0 else str(step)


def save_checkpoint(run: Path, tags: Sequence[str], files: Mapping[str, object]) -> None:
    """Write a checkpoint once, and make it appear whole as the folder `run/TAG` for each tag.

    An earlier checkpoint of the same tag is replaced.

    Args:
        run: The run's folder.
        tags: The names of the checkpoint's folders, such as "best" and "latest".
        files: Each file's content, by its path within the checkpoint. Text is written as it is.
            Tensors are saved on the CPU, so that they open without a GPU.

    Raises:
        UserError: If the checkpoint cannot be written. The previous one is then intact.
    """
    staged = _scratch(run)
    try:
        clean_up(run)
        for name, content in files.items():
            _write(staged / name, content)
        for weights in list(staged.glob("*/weights.pth")):
            # audiotools' load_from_folder opens this name by default, and reads either format.
            _link_or_copy(weights, weights.with_name("package.pth"))
        for tag in tags:
            _publish(_clone(staged, run), run / tag)
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__
        reason = cause.strerror if isinstance(cause, OSError) else error
        raise UserError(
            f"{run}: the checkpoint could not be written: {reason}. The previous one is intact."
        ) from None
    finally:
        clean_up(run)


def copy_checkpoint(run: Path, source: str, tag: str) -> None:
    """Make the checkpoint `source` of the folder `run` appear under `tag` too."""
    _publish(_clone(run / source, run), run / tag)
    clean_up(run)


def set_aside(run: Path, names: Sequence[str]) -> Path:
    """Move the folders `names` of `run` to a new folder in `earlier/`, and return that.

    `latest` and the logs are copied, so that the run can be resumed whenever this is interrupted.
    """
    staged = _scratch(run)
    staged.mkdir(parents=True)
    for name in names:
        if (run / name).is_dir():
            _clone(run / name, run).rename(staged / name)
    places = (run / "earlier" / str(number) for number in count(1))
    target = next(place for place in places if not place.exists())
    target.parent.mkdir(exist_ok=True)
    staged.rename(target)
    _sync(target.parent)
    for name in set(names) - {"latest", "logs"}:
        (run / name).rename(_scratch(run))
    clean_up(run)
    return target


def clean_up(run: Path) -> None:
    """Finish or remove whatever an interrupted save has left in the folder `run`."""
    for pending in run.glob(".*.next"):
        target = run / pending.name[1:].removesuffix(".next")
        if os.path.lexists(target):
            _remove(pending)
        else:
            pending.rename(target)
    # Some releases made `latest` and `best` links to these folders.
    in_use = {link.resolve() for link in run.iterdir() if link.is_symlink()}
    for folder in (run / _WORK).glob("*"):
        if folder.resolve() not in in_use:
            _remove(folder)


def _publish(folder: Path, target: Path) -> None:
    """Give the scratch `folder` the name `target`. After a kill, `clean_up` finishes that."""
    pending = folder.rename(target.with_name(f".{target.name}.next"))
    if os.path.lexists(target):
        target.rename(_scratch(target.parent))
    pending.rename(target)
    _sync(target.parent)


def _scratch(run: Path) -> Path:
    return run / _WORK / uuid.uuid4().hex


def _clone(folder: Path, run: Path) -> Path:
    """Return a scratch copy of `folder`, made of hard links where the file system has them."""
    clone = _scratch(run)
    shutil.copytree(folder, clone, copy_function=_link_or_copy)
    for inner in [*filter(Path.is_dir, clone.iterdir()), clone, clone.parent]:
        _sync(inner)
    return clone


def _link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
        _sync(Path(target))


def _write(path: Path, content: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        if isinstance(content, str):
            file.write(content.encode())
        else:
            torch.save(_on_cpu(content), file)
        file.flush()
        os.fsync(file.fileno())


def _on_cpu(content: object) -> object:
    """Return `content` with the tensors in its dicts, lists and tuples moved to the CPU."""
    if isinstance(content, torch.Tensor):
        return content.cpu()
    if isinstance(content, dict):
        moved = copy.copy(content)  # a state_dict has its modules' versions as an attribute
        for name, value in content.items():
            moved[name] = _on_cpu(value)
        return moved
    if isinstance(content, list | tuple) and type(content) in (list, tuple):
        return type(content)(map(_on_cpu, content))
    return content


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    if path.is_symlink():
        path.unlink()
    else:
        shutil.rmtree(path, ignore_errors=True)
