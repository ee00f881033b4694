"""Write the report, one HTML file that needs no network and no other file.

The template `page.html` lays it out.
"""

import base64
import io
from pathlib import Path
from typing import cast

import jinja2
from matplotlib.figure import Figure

from harp_dac.method.mel import MelPower
from harp_dac.report import answer, tables
from harp_dac.report.formats import as_latex, as_markdown
from harp_dac.report.plots import centroids_figure, rate_quality_figure
from harp_dac.report.schema import (
    Analysis,
    MushraResults,
    Statistic,
    Summary,
    SystemOrigin,
)
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json, write_text

_READS_FORMAT = 1  # This is the `format_version` of the result files that the page can show.
_MEDIA_TYPES = {".png": "image/png", ".flac": "audio/flac"}


def write_report(output: Path) -> Path:
    """Write report.html. If there are scores, also write their main table as Markdown and LaTeX.

    The files go into the folder `output`, and the page shows whichever of summary.json,
    analysis.json and mushra.json that folder holds. The page's path is returned.

    Raises:
        UserError: if one of those files is damaged, or of another format version.
    """
    summary = cast(Summary | None, _read(output / "summary.json"))
    analysis = cast(Analysis | None, _read(output / "analysis.json"))
    mushra = cast(MushraResults | None, _read(output / "mushra.json"))
    doubts: list[str] = []
    if analysis and summary:
        analysis, doubts = _without_stale_systems(analysis, summary)
    with_examples = summary or analysis
    transcripts = summary.get("transcripts", []) if summary else []

    def embedded(name: str) -> str:
        return _data_url((output / name).read_bytes(), _MEDIA_TYPES[Path(name).suffix])

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template("page.html").render(
        summary=summary,
        analysis=analysis,
        doubts=doubts,
        mushra=mushra,
        examples=with_examples.get("examples", []) if with_examples else [],
        transcripts=[system for system in transcripts if system["files"]],
        curves=_rate_quality_pictures(summary) if summary else {},
        order=_centroids_picture(summary, analysis),
        answer=answer,
        tables=tables,
        embedded=embedded,
    )
    write_text(output / "report.html", page)
    if summary:
        table = answer.main_table(summary)
        write_text(output / "table.md", f"{table.title}:\n\n{as_markdown(table)}\n")
        write_text(output / "table.tex", as_latex(table) + "\n")
    return output / "report.html"


def _without_stale_systems(
    analysis: Analysis, summary: Summary
) -> tuple[Analysis | None, list[str]]:
    """Leave out of `analysis` each system whose weights differ from its namesake's in `summary`.

    Returns:
        The rest of the analysis, or None if no system remains, and the page's warnings.
    """
    scored_by_name = {system["name"]: system for system in summary["systems"]}
    kept = []
    doubts = []
    for analysed in analysis["systems"]:
        name = analysed["name"]
        scored = scored_by_name.get(name)
        if scored is None:
            kept.append(analysed)
        elif "sha256" not in analysed or "sha256" not in scored:
            kept.append(analysed)
            doubts.append(f"The analysis of {name} may be stale: no hash ties it to the scores.")
        elif analysed["sha256"] == scored["sha256"]:
            kept.append(analysed)
        else:
            doubts.append(
                f"The analysis of {name} is left out: it is of other weights "
                f"({_which_weights(analysed)}) than the scores ({_which_weights(scored)}). "
                "Run the stale command again."
            )
    if not kept:
        return None, doubts
    return {**analysis, "systems": kept}, doubts


def _which_weights(system: SystemOrigin) -> str:
    return f"step {system['step']}" if system["step"] else system["sha256"][:8]


def _read(path: Path) -> object:
    """Return the content of a result file, or None if there is no such file."""
    if not path.is_file():
        return None
    content = read_json(path)
    if not isinstance(content, dict) or content.get("format_version") != _READS_FORMAT:
        raise UserError(f"{path}: not a result in the format that this harp-dac reads")
    return content


def _rate_quality_pictures(summary: Summary) -> dict[str, str]:
    """Plot each metric against bitrate, and return the pictures' data URLs by the metric's title.

    They are separate pictures, so that they wrap on a phone.
    """
    scores = answer.pooled_comparison(summary)["scores"]
    pictures = {}
    for name in tables.measured(scores):
        if any(score["metrics"][name]["mean"] is not None for score in scores):
            title = tables.METRICS[name].title
            figure = rate_quality_figure(scores, {name: title})
            pictures[title] = _picture(figure)
    return pictures


def _centroids_picture(summary: Summary | None, analysis: Analysis | None) -> str | None:
    """Return the data URL of a plot of centroids and learned centres, or None without centroids."""
    curves: dict[str, tuple[list[float], list[float]]] = {}

    def add(system: SystemOrigin, centroids: list[Statistic], rate: int) -> None:
        means = [centroid["mean"] for centroid in centroids if centroid["mean"] is not None]
        if means and len(means) == len(centroids):
            mel = MelPower(rate)
            measured = [float(mel.bin_to_hz(mean * mel.n_mels)) for mean in means]
            learned = [band["hz"] for band in system.get("learned_centres") or []]
            curves[system["name"]] = (measured, learned)

    if summary:
        for scored in summary["systems"]:
            centroids = [
                score["metrics"]["centroid"]
                for score in summary["domains"]["all"]["scores"]
                if score["system"] == scored["name"] and "centroid" in score["metrics"]
            ]
            add(scored, centroids, summary["sample_rate"])
    if analysis:  # Where both files have a system, the analysis is shown.
        for analysed in analysis["systems"]:
            centroids = [group["centroid"] for group in analysed["groups"]]
            add(analysed, centroids, analysed["sample_rate"])
    return _picture(centroids_figure(curves)) if curves else None


def _picture(figure: Figure) -> str:
    """Return a figure as the data URL of a PNG image."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150)
    return _data_url(picture.getvalue(), "image/png")


def _data_url(data: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
