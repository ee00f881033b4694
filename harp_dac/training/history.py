"""Compare a start with its checkpoint: refuse another experiment, and record what has changed."""

import os
import zlib
from dataclasses import replace

from dac.nn.loss import MelSpectrogramLoss

from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.config import sections
from harp_dac.config.records import Change, FileSample, RunRecord
from harp_dac.config.resolve import Config
from harp_dac.config.signatures import Owner
from harp_dac.data.sources.run_tables import mark_audio
from harp_dac.plugins.registry import TRANSFORMS
from harp_dac.support.errors import UserError
from harp_dac.training.collection import Listing, sample_rows
from harp_dac.training.run.resuming import START_KEYS
from harp_dac.training.start import FineTune, Resume, Start

VALIDATION_FILES = "validation files"
_TRAINING_FILES = "training files"


def record_start(start: Start, listing: Listing) -> RunRecord:
    """Return the run's record as it stands once it has begun, or resumed, with `listing`.

    Raises:
        UserError: If the checkpoint is of another experiment than the command describes.
    """
    samples = {scope: _sample(listing, scope) for scope in listing.domains}
    record = RunRecord([], os.getcwd(), start.config.files, samples=samples)
    if isinstance(start, FineTune):
        record.start_digest = start.generator.digest()
    if not isinstance(start, Resume):
        return record

    earlier = RunRecord.load(start.folder)
    _check_first_weights(start, earlier.start_digest)
    if not start.config.run.resume and not _is_the_runs_data(start, listing, samples, earlier):
        raise _other_experiment_error(start, "other data")
    was, now = start.before.flat_values(), start.config.flat_values()
    for scope, key in ("train", _TRAINING_FILES), ("val", VALIDATION_FILES):
        if _have_files_changed(start, listing, samples[scope], earlier.samples.get(scope)):
            was[key] = earlier.samples[scope]["count"] if earlier.samples else "not recorded"
            how = "not all the same" if earlier.samples else "perhaps not the same"
            now[key] = f"{samples[scope]['count']}, {how}"
    changes = [
        Change(step=start.progress.step, key=key, before=was.get(key), after=now.get(key))
        for key in sorted((was | now).keys() - set(sections.PLACE_KEYS))
        if was.get(key) != now.get(key)
    ]
    return replace(record, changes=earlier.changes + changes, start_digest=earlier.start_digest)


def is_validated_alike(first: Config, second: Config) -> bool:
    """Return whether, given the same files, both configs measure `best` on the same excerpts."""
    recipe = second.section(sections.build_transform, "val")
    transforms = recipe.preprocess + recipe.augment + recipe.postprocess + recipe.corrupt
    owners: list[Owner] = [MelSpectrogramLoss, sections.AudioDataset, sections.AudioLoader]
    owners += [sections.build_transform, *(TRANSFORMS[name].builder for name in transforms)]
    if second.run.init_from and set(first.run.val_metrics) != set(second.run.val_metrics):
        return False
    return all(first.arguments(owner, "val") == second.arguments(owner, "val") for owner in owners)


def _check_first_weights(start: Resume, digest: str) -> None:
    """Refuse other first weights than the run's. `--resume` may change the seed of later draws."""
    run, was = start.config.run, start.before.run
    is_named_alike = run.init_from == was.init_from
    # Weights that are gone, or that would have to be downloaded again, are known by their name.
    is_read = not is_named_alike or (not run.resume and os.path.exists(run.init_from or ""))
    if run.init_from and digest and is_read:
        is_named_alike = read_weights(find_weights(run.init_from)).digest() == digest
    if not is_named_alike:
        raise _other_experiment_error(start, f"other first weights (init_from: {was.init_from})")
    for name in set(START_KEYS) - {"init_from"} if not run.resume else ():
        if getattr(run, name) != getattr(was, name):
            raise _other_experiment_error(start, f"another {name}, {getattr(was, name)}")


def _other_experiment_error(start: Resume, difference: str) -> UserError:
    folder = start.config.run.save_path
    return UserError(
        f"{folder} holds a run with {difference}. Choose another --save_path. To continue that "
        f"run, give --resume {folder}, with flags only for what should change."
    )


def _is_the_runs_data(
    start: Resume, listing: Listing, samples: dict[str, FileSample], earlier: RunRecord
) -> bool:
    """Return whether the files are the run's: moved as a whole, or in place and partly changed."""
    if not earlier.samples:
        is_in_place = all(
            start.before.arguments(sections.build_dataset, scope)
            == start.config.arguments(sections.build_dataset, scope)
            for scope in samples
        )
        is_in_place &= start.before.run.data == start.config.run.data
        return is_in_place or listing.digest() == start.progress.data_digest
    if all(_is_same_audio(samples[scope], earlier.samples[scope]) for scope in samples):
        return True
    if any(samples[scope]["sources"] != earlier.samples[scope]["sources"] for scope in samples):
        return False
    marks = earlier.samples["train"]["marks"]
    return any(
        mark_audio(files.open, name) == marks[path]
        for domain in listing.domains["train"]
        for files in domain
        for name in files
        if (path := os.path.abspath(name)) in marks
    )


def _have_files_changed(
    start: Resume, listing: Listing, now: FileSample, then: FileSample | None
) -> bool:
    if then is None:  # Earlier releases kept only a hash of the training files' names.
        return start.progress.data_digest not in ("", listing.digest())
    return not _is_same_audio(now, then)


def _is_same_audio(first: FileSample, second: FileSample) -> bool:
    marks = [list(sample["marks"].values()) for sample in (first, second)]
    return first["names"] == second["names"] and marks[0] == marks[1]


def _sample(listing: Listing, scope: str) -> FileSample:
    domains = listing.domains[scope]
    rows = [row for domain in domains for row in sample_rows(domain)]
    lists = [files for domain in domains for files in domain]
    names = 0
    for chunk in (chunk for files in lists for chunk in files.name_chunks()):
        names = zlib.crc32(os.fsencode("/".join([n.rpartition("/")[2] for n in chunk])), names)
    return {
        "sources": [os.path.abspath(files.source) for files in lists],
        "count": listing.count(scope),
        "names": names,
        "marks": {os.path.abspath(name): mark_audio(files.open, name) for files, name in rows},
    }
