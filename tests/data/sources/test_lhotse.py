"""Manifests that Lhotse wrote, against the audio and the text that Lhotse reads from them."""

import copy

import pytest
import soundfile
from codecs_for_tests import white
from lhotse import CutSet, Recording, RecordingSet, SupervisionSegment, SupervisionSet
from listing import files_of, labels_of, read, split_of

from harp_dac.data.audio.decoding import open_audio
from harp_dac.evaluation.systems.references import find_references
from harp_dac.support.errors import UserError


@pytest.fixture
def manifests(here):
    """A mono and a stereo recording, with two utterances each."""
    for name, channels in {"mono": 1, "pair": 2}.items():
        soundfile.write(f"{name}.wav", white(16000, channels, seed=channels), 16000, "FLOAT")
    recordings = RecordingSet.from_recordings(map(Recording.from_file, ["mono.wav", "pair.wav"]))
    spans = [("mono", 0.5, 0), ("mono", 0.1, 0), ("pair", 0.2, 1), ("pair", 0.6, 0)]
    supervisions = SupervisionSet.from_segments(
        SupervisionSegment(f"u{n}", name, start, 0.3, channel, f"Words {n}", speaker=name)
        for n, (name, start, channel) in enumerate(spans)
    )
    return recordings, supervisions, CutSet.from_manifests(recordings, supervisions)


def by_key(source):
    found = {}
    for reference in find_references(source)[0]:
        with open_audio(reference.path) as file:
            found[reference.key] = file.read_channels(0, file.frames).T.tolist(), reference.text
    return found


@pytest.mark.parametrize("ending", [".jsonl.gz", ".jsonl", ".json"])
def test_cuts_and_supervisions_have_lhotses_samples_and_text(manifests, ending):
    recordings, supervisions, whole = manifests
    cuts = whole.trim_to_supervisions(keep_overlapping=False).to_eager()
    expected = {
        c.supervisions[0].id: (c.load_audio().tolist(), c.supervisions[0].text) for c in cuts
    }
    for name, manifest in {
        "cuts": cuts,
        "recordings": recordings,
        "supervisions": supervisions,
    }.items():
        manifest.to_file(name + ending)
    assert len(expected) == 4
    assert by_key(f"cuts{ending}") == by_key(f"lhotse:supervisions{ending}") == expected
    assert by_key(f"recordings{ending}") == {
        "mono": (recordings["mono"].load_audio().tolist(), "Words 1 Words 0"),
        "pair": (recordings["pair"].load_audio().tolist(), "Words 2 Words 3"),
    }


def test_other_kinds_of_cut_are_named_and_left_out(manifests):
    mono, multi = manifests[2]
    piped = copy.deepcopy(mono)
    piped.recording.sources[0].type = "command"
    others = [multi, mono.pad(2), mono.perturb_speed(1.1), piped]
    CutSet([*others, mono.resample(8000)]).to_file("cuts.jsonl")
    found = read("cuts.jsonl")
    assert list(found.files) == ["mono.wav"]
    for entry, word in zip(
        found.left_out, ["MultiCut", "MixedCut", "Speed", "command"], strict=True
    ):
        assert word in entry.cause


def test_a_folder_of_manifests_is_split_by_their_names(manifests, here):
    cuts = list(manifests[2].trim_to_supervisions(keep_overlapping=False))
    folder = here / "data/manifests"
    folder.mkdir(parents=True)
    for split, part in {"train-clean": cuts[:2], "dev": cuts[2:3], "test": cuts[3:]}.items():
        CutSet(part).to_file(folder / f"set_cuts_{split}.jsonl.gz")
        manifests[0].to_file(folder / f"set_recordings_{split}.jsonl.gz")
    train, val = split_of("data/manifests")
    assert (list(train), list(val)) == (
        ["mono.wav#t=0.1,0.4", "mono.wav#t=0.5,0.8"],
        ["pair.wav#t=0.2,0.5&c=1"],
    )
    assert len(files_of("data/manifests")) == 4


def test_a_line_that_is_no_cut_is_named(manifests, here):
    manifests[0].to_file("recordings.jsonl")
    with open("recordings.jsonl", "a") as file:
        file.write('{"id": "x", "sources": [7]}\n')
    with pytest.raises(UserError, match="line 3 lacks a field"):
        files_of("recordings.jsonl")


def test_a_cut_has_no_text_of_supervisions_that_it_cuts_or_only_overlaps(manifests):
    spans = {"a": (0, 0.6), "b": (0.5, 0.4)}
    spoken = [
        SupervisionSegment(n, "mono", *span, text=n, language="de") for n, span in spans.items()
    ]
    cuts = CutSet.from_manifests(manifests[0].subset(first=1), SupervisionSet(spoken))
    cuts.trim_to_supervisions().to_file("turns.jsonl")
    assert labels_of("turns.jsonl", "text", "language") == [("a", "de"), ("b", "de")]
    cuts.cut_into_windows(0.7).to_file("windows.jsonl")
    assert labels_of("windows.jsonl", "text") == [(None,), (None,)]


def test_a_training_set_needs_no_such_name(manifests, here):
    cuts = list(manifests[2].trim_to_supervisions(keep_overlapping=False))
    (here / "m").mkdir()
    for split, part in {"XL": cuts[:2], "S": cuts[:1], "DEV": cuts[2:3], "TEST": cuts[3:]}.items():
        CutSet(part).to_file(f"m/giga_cuts_{split}.jsonl.gz")
    assert list(map(len, split_of("m"))) == [2, 1]
