"""The types of the result files: summary.json, analysis.json and mushra.json.

They are also what `evaluate`, `analyze` and `score_test` return. A number that is undefined is
None in a file. Keys that are not required are either optional results, or absent from the files
of an earlier release.

A *tier* is one bitrate of a system: tier n of a model is the decode of its first n groups of
codebooks. An *increment* is what a tier adds to the decode of the tier below. A *domain* is a
first-level sub-folder of the references, or "all".
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NotRequired, TypedDict

Unit = Literal["stages", "groups"]
"""Whether increments are taken after each RVQ stage, or after each group of stages."""

UNKNOWN = "not recorded"
"""The value of a key that a model has no record of."""


class Statistic(TypedDict):
    """A mean over files, with its 95% bootstrap interval.

    Attributes:
        mean: The mean of the defined values, or None if there are none.
        low: The interval's lower end, or None if there are too few values.
        high: The interval's upper end, or None if there are too few values.
        n: The number of files on which the value is defined.
        recordings: The number of recordings that those are, or are segments of. The interval
            resamples these.
        undefined: The number of the other files.
        seed_sd: For a pool of runs with different random seeds, the standard deviation of the
            runs' means.
        seed_margin: For a difference that involves a pool, half the width of the 95% t interval
            over the seeds.
        uncapped: For the word error rate, its value without the cap of 1 on each file's rate.
    """

    mean: float | None
    low: float | None
    high: float | None
    n: int
    recordings: NotRequired[int]
    undefined: int
    seed_sd: NotRequired[float]
    seed_margin: NotRequired[float]
    uncapped: NotRequired[float]


class Tier(TypedDict):
    """One bitrate of a system.

    Attributes:
        tier: Its number, counted from 1.
        n_quantizers: The number of codebooks that it uses, or None if that is unknown.
        kbps: Its bitrate, or None if that is unknown.
    """

    tier: int
    n_quantizers: int | None
    kbps: float | None


class LearnedCentre(TypedDict):
    """The centre of a band, as HARP's band loss learned it.

    Attributes:
        centre: Its place on the mel axis, from 0 to 1.
        hz: Its frequency in Hz.
    """

    centre: float
    hz: float


class SystemOrigin(TypedDict):
    """Where a system came from.

    Attributes:
        name: What the results call it.
        source: The path or name that it was given by.
        pool: The name that it shares with other seeds of its recipe, or None.
        sha256: For a model, the hash of its file of weights.
        step: For a model, its training step, or None if the weights do not record it.
        learned_centres: For a model, each group's band centre, or None if it learned none.
    """

    name: str
    source: str
    pool: str | None
    sha256: NotRequired[str]
    step: NotRequired[int | None]
    learned_centres: NotRequired[list[LearnedCentre] | None]


class Provenance(TypedDict):
    """The references, software and command from which summary.json or analysis.json was made.

    Attributes:
        reference: The references, as they were given.
        reference_digest: A hash of the references' relative names and sizes.
        versions: The version of each package that was involved.
        command: The command line, or None for a call from Python.
    """

    reference: str
    reference_digest: str
    versions: dict[str, str]
    command: str | None


class SystemExample(TypedDict):
    """One system's decodes of an `Example`. Paths are relative to the output folder.

    Attributes:
        name: The system's name.
        audio: The path of each tier's decode.
        picture: The path of the increments' spectrograms, or None if there are none.
    """

    name: str
    audio: list[str]
    picture: str | None


class Example(TypedDict):
    """An excerpt that the report plays.

    Attributes:
        file: The reference's name.
        audio: The path of the original excerpt, relative to the output folder.
        systems: Each system's decodes of it.
    """

    file: str
    audio: str
    systems: list[SystemExample]


class TierSignal(TypedDict):
    """What most decodes of one tier agree on. Where they do not agree, nothing is undone.

    Attributes:
        delay_ms: How late they are, at the system's `sample_rate`.
        inverted: Whether their polarity is inverted.
        level_db: How much too loud they are.
        bandwidth_hz: Half of the lowest usual sample rate that holds them, or None if no decode
            could be read.
    """

    delay_ms: float
    inverted: bool
    level_db: float
    bandwidth_hz: float | None


class ScoredSystem(SystemOrigin):
    """A system in summary.json.

    Attributes:
        tiers: Its bitrates, from the lowest up.
        run: For a checkpoint of a run, the run's folder.
        sample_rate: The highest rate in Hz of its own decodes.
        signals: Each tier's delay, polarity, level and bandwidth.
        settings: For a model, its value of each key in which the models differ, or that changed at
            a resume. Seeds, and keys that only say how a run is executed, are left out.
        history: For a checkpoint of a run, the "step" of each validation so far, and the full
            rate's "mel_distance" and "si_sdr" there.
    """

    tiers: list[Tier]
    run: NotRequired[str]
    sample_rate: NotRequired[int]
    signals: NotRequired[list[TierSignal]]
    settings: NotRequired[dict[str, str]]
    history: NotRequired[Mapping[str, Sequence[float | None]]]


class Kad(TypedDict):
    """A Kernel Audio Distance, and how it was measured.

    Attributes:
        value: The distance. For a pool, it is the mean over the seeds.
        clips: The number of embedding vectors in each of the two sets.
        embedding: The embedding's name.
        bandwidth: The set that gave the kernel's width: "reference" or "evaluated".
    """

    value: float | None
    clips: int
    embedding: str
    bandwidth: str


class TierScores(Tier):
    """The scores of one tier of a system, or of a pool, in one domain.

    Attributes:
        system: The name of the system or the pool.
        files: The number of files that were scored.
        silent_files: The number of those in which the decode falls silent.
        seeds: The number of runs that are averaged.
        metrics: Each metric's mean, by name.
        entropy_kbps: For a model, its bitrate under ideal entropy coding.
        codebook_usage: For a model, the mean share of its codebooks' entries that occur.
        kad: KAD, if it was asked for. Its interval is in `metrics`.
    """

    system: str
    files: int
    silent_files: NotRequired[int]
    seeds: NotRequired[int]
    metrics: dict[str, Statistic]
    entropy_kbps: NotRequired[float]
    codebook_usage: NotRequired[float]
    kad: NotRequired[Kad]


class Difference(TypedDict):
    """One tier of a system minus one tier of another, taken file by file.

    Attributes:
        system: The name of the first system.
        tier: Its tier.
        kbps: That tier's bitrate, or None if it is unknown.
        baseline: The name of the system that is subtracted.
        baseline_tier: Its tier.
        baseline_kbps: That tier's bitrate, or None if it is unknown.
        metrics: Each metric's mean difference, by name.
    """

    system: str
    tier: int
    kbps: float | None
    baseline: str
    baseline_tier: int
    baseline_kbps: float | None
    metrics: dict[str, Statistic]


class Comparison(TypedDict):
    """Some systems' scores on the same files.

    Attributes:
        scores: An entry for each system and tier.
        differences: For every two systems, each tier of one minus the other's tier of the nearest
            bitrate, or minus each of the other's tiers if a bitrate is unknown.
    """

    scores: list[TierScores]
    differences: list[Difference]


class WerConditions(TypedDict):
    """What a domain's word error rates were measured against.

    Attributes:
        model: The speech recogniser's name.
        words: The number of expected words.
        given_transcripts: The number of files that came with a transcript.
        model_transcripts: The number of files whose expected text is the model's own transcript.
        languages: The number of files in each language.
        reference_wer: The model's error rate on the references that came with a transcript, or
            None if there are none.
    """

    model: str
    words: int
    given_transcripts: int
    model_transcripts: int
    languages: dict[str, int]
    reference_wer: float | None


class Domain(Comparison):
    """One domain's results. In `scores` and `differences`, each run of a pool stands alone.

    Attributes:
        files: The number of references in the domain.
        left_out: The number of those that could not be scored for every system.
        pooled: The results again with each pool as one system, if there are pools.
        asr: How the word error rate was measured, if it was.
    """

    files: int
    left_out: NotRequired[int]
    pooled: NotRequired[Comparison]
    asr: NotRequired[WerConditions]


class WorstFile(TypedDict):
    """A file on which a system scores badly at its highest tier.

    Attributes:
        file: The reference's name.
        audio: The paths of an excerpt and of its decode, or no path if no excerpt can be cut.
        si_sdr: The file's SI-SDR in dB.
        mel_distance: The file's mel distance.
    """

    file: str
    audio: list[str]
    si_sdr: float
    mel_distance: float


class WorstFiles(TypedDict):
    """The files on which a system's highest tier has the worst SI-SDR or mel distance.

    Attributes:
        name: The system's name.
        files: The files, worst first, chosen by the two metrics in turn.
    """

    name: str
    files: list[WorstFile]


class WorstTranscript(TypedDict):
    """A file with many word errors at a system's highest tier.

    Attributes:
        file: The reference's name.
        source: "given" if the expected text came with the reference, and otherwise "model".
        words: The number of expected words.
        errors: The number of substitutions, deletions and insertions.
        expected: The expected text.
        heard: The model's transcript of the decode.
    """

    file: str
    source: str
    words: int
    errors: int
    expected: str
    heard: str


class WorstTranscripts(TypedDict):
    """The files on which a system has the most word errors.

    Attributes:
        name: The system's name.
        files: The files, worst first.
    """

    name: str
    files: list[WorstTranscript]


class Summary(Provenance):
    """The content of summary.json.

    Attributes:
        format_version: The version of this format.
        harp_dac: The version of harp-dac that wrote it.
        seconds: The total length of the audio that was scored for every system, in seconds.
        sample_rate: The highest rate in Hz at which a file was compared.
        sample_rates: All such rates, in rising order.
        is_rate_given: Whether the user chose the rate, in place of the band that the systems share.
        band: The share of the band that SI-SDR, the distances and the bands' SNRs cover. It is
            below 1 if the edge, where resamplers roll off, is left out in any file.
        as_is: Whether the systems' delay, polarity and level were left as they are.
        trained_on: The number of references that a system was trained on.
        keep_trained: Whether those were kept. Otherwise no domain counts them.
        baseline: The name of the system or pool that the report compares the others with.
        systems: The systems, in the order given.
        domains: The results, by domain.
        problems: The rows of problems.csv, each with `file`, `system` and `problem`.
        examples: The excerpts that the report plays.
        worst: Each system's worst files.
        transcripts: Each system's worst transcripts, if the word error rate was measured.
    """

    format_version: int
    harp_dac: str
    seconds: float
    sample_rate: int
    sample_rates: NotRequired[list[int]]
    is_rate_given: NotRequired[bool]
    band: NotRequired[float]
    as_is: NotRequired[bool]
    trained_on: NotRequired[int]
    keep_trained: NotRequired[bool]
    baseline: NotRequired[str]
    systems: list[ScoredSystem]
    domains: dict[str, Domain]
    problems: Sequence[Mapping[str, object]]
    examples: list[Example]
    worst: NotRequired[list[WorstFiles]]
    transcripts: NotRequired[list[WorstTranscripts]]


class ToneStatistic(TypedDict):
    """One measure of the harmonic probe.

    Attributes:
        mean: Its mean over the tones.
        std: Its standard deviation over the tones.
    """

    mean: float
    std: float


ProbeResults = dict[str, dict[str, ToneStatistic]]
"""The harmonic probe's results, by the tones' phases ("aligned" or "random") and then by measure
("phase_coherence" or "amplitude_rmse_db")."""

IncrementMeasures = dict[str, Statistic]
"""One increment's measures by name, such as "centroid", "spread", "level_db" and "share_bass".
`IncrementSpectra.results` defines them all."""


TokenMeasures = dict[str, Statistic]
"""The measures of one stage's codes, over the frames of all files, and so without intervals:
"bits_alone", "bits_after_frame", "bits_after_stage", "kept_after_recoding", "kept_after_gain",
"kept_after_slicing" and, with a speech model, "speech_bits"."""


class AnalysedSystem(SystemOrigin):
    """A system in analysis.json.

    Attributes:
        sample_rate: The rate in Hz at which it was measured.
        tiers: Its bitrates, from the lowest up.
        stages: The measures of each RVQ stage's increment. It is empty unless this is a model.
        groups: The measures of each tier's increment.
        probe: The harmonic probe's results, if it was run.
        tokens: The measures of each stage's codes, if this is a model.
    """

    sample_rate: int
    tiers: NotRequired[list[Tier]]
    stages: list[IncrementMeasures]
    groups: list[IncrementMeasures]
    probe: NotRequired[ProbeResults]
    tokens: NotRequired[list[TokenMeasures]]


class Analysis(Provenance):
    """The content of analysis.json.

    Attributes:
        format_version: The version of this format.
        probe: The harmonic probe's settings, which are the fields of `Probe`.
        speech_model: The model that labelled the frames for "speech_bits", if there was one.
        systems: The systems, in the order given.
        pooled: The same again with each pool of seeds as one system, if there are pools.
        problems: The rows of analysis_problems.csv, each with `file`, `system` and `problem`.
        examples: The excerpts that the report plays.
    """

    format_version: int
    probe: dict[str, float]
    speech_model: NotRequired[str]
    systems: list[AnalysedSystem]
    pooled: NotRequired[list[AnalysedSystem]]
    problems: Sequence[Mapping[str, object]]
    examples: list[Example]


class ExcludedListener(TypedDict):
    """A MUSHRA listener who was left out for misjudging the hidden reference or an anchor.

    Attributes:
        listener: The listener's identifier in the file of ratings.
        reason: Which rule the listener failed, and how often.
    """

    listener: str
    reason: str


class ConditionRatings(TypedDict):
    """The ratings of one MUSHRA condition, on the scale from 0 to 100.

    Attributes:
        name: The condition's name.
        n: The number of ratings.
        q1: Their lower quartile.
        median: Their median.
        q3: Their upper quartile.
    """

    name: str
    n: int
    q1: float
    median: float
    q3: float


class PairedTest(TypedDict):
    """A Wilcoxon signed-rank test between two MUSHRA conditions.

    Attributes:
        system: The first condition.
        baseline: The condition that is subtracted from it.
        listeners: The number of listeners who rated both.
        median_difference: The median of the listeners' mean differences.
        p: The two-sided p-value.
        p_holm: The p-value after Holm's correction for all the pairs.
    """

    system: str
    baseline: str
    listeners: int
    median_difference: float
    p: float
    p_holm: float


class MushraResults(TypedDict):
    """The content of mushra.json.

    Attributes:
        format_version: The version of this format.
        screened: Whether the listeners were screened.
        listeners: The number of listeners who were kept.
        trials: The number of trials that they rated.
        excluded: The listeners who were left out.
        conditions: The systems' ratings, and then the hidden reference's and the anchors'.
        pairs: A test for every two systems that shared a trial.
    """

    format_version: int
    screened: bool
    listeners: int
    trials: int
    excluded: list[ExcludedListener]
    conditions: list[ConditionRatings]
    pairs: list[PairedTest]
