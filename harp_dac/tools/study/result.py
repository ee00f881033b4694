"""The types of the JSON file that a study keeps for each of its runs."""

from typing import Literal, NotRequired, TypedDict

from harp_dac.report.schema import ProbeResults

ByTier = list[float | None]  # A score is None where it is undefined.
Quality = Literal["si_sdr", "mel_distance"]


class Measurements(TypedDict):
    """The scores of one run. Each list has one value for each tier, from the lowest bitrate up.

    Attributes:
        rules: The version of the rules by which it was scored.
        files: The number of files that were scored.
        si_sdr: The mean SI-SDR, in dB.
        mel_distance: The mean mel distance.
        centroid: The mean centroid of what each tier adds, on a mel axis from 0 to 1.
        kbps: The bitrate.
        entropy_kbps: The bitrate under ideal entropy coding.
        codebook_usage: The share of the codebooks' entries that occur.
        added: The optional metrics, by name and then by domain.
        models: The pretrained model behind each optional metric that has one.
        learned_centres: The band loss's centres, or an empty list if it learned none.
        gradient_norms: The mean norm of each loss's gradient at the waveform, in training.
        probe: The results of the harmonic probe.
    """

    rules: NotRequired[int]
    files: int
    si_sdr: ByTier
    mel_distance: ByTier
    centroid: ByTier
    kbps: ByTier
    entropy_kbps: NotRequired[ByTier]
    codebook_usage: ByTier
    added: NotRequired[dict[str, dict[str, ByTier]]]
    models: NotRequired[dict[str, str]]
    learned_centres: list[float]
    gradient_norms: NotRequired[dict[str, float]]
    probe: ProbeResults


class RunResult(Measurements):
    """A run's scores, with the arm and the seed that it had."""

    arm: str
    seed: int
