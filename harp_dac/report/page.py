"""Write the report, one HTML file that needs no network and no other file.

The template `page.html` lays it out.
"""

import base64
import io
from collections.abc import Iterable
from pathlib import Path
from typing import cast

import jinja2
from matplotlib.figure import Figure

from harp_dac.report import answer, curves, differences, tables
from harp_dac.report.formats import as_markdown, with_changes_below
from harp_dac.report.latex import as_latex
from harp_dac.report.plots import Chart, chart_figure, order_figure, save_as_vectors
from harp_dac.report.schema import (
    Analysis,
    MushraResults,
    Summary,
    SystemOrigin,
)
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json, write_text

_READS_FORMAT = 1  # This is the `format_version` of the result files that the page can show.
_FIGURES = "figures"
_OUR_FIGURES = ("bitrate-*", "validation-*", "steps-*", "key-*", "centroids")
_MEDIA_TYPES = {".png": "image/png", ".flac": "audio/flac"}


def write_report(output: Path) -> Path:
    """Write report.html, its figures as vector files, and any scores as Markdown and LaTeX.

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

    centroids = curves.centroids(summary, analysis)
    for pattern in _OUR_FIGURES:  # An earlier comparison may have had others.
        for stale in (output / _FIGURES).glob(f"{pattern}.pdf"):
            stale.unlink()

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
        curves=_pictures(output, curves.against_bitrate(summary) if summary else ()),
        steps=_pictures(output, curves.against_steps(summary) if summary else ()),
        sweep=_pictures(output, curves.against_the_key(summary) if summary else ()),
        order=_picture(output, "centroids", order_figure(centroids)) if centroids else None,
        answer=answer,
        tables=tables,
        differences=differences,
        with_changes_below=with_changes_below,
        with_examples=with_examples,
        embedded=embedded,
    )
    write_text(output / "report.html", page)
    if summary:
        table = answer.main_table(summary)
        write_text(output / "table.md", f"{table.title}:\n\n{as_markdown(table)}\n")
        write_text(output / "table.tex", as_latex(table) + "\n")
        write_text(output / "tiers.tex", as_latex(answer.tiers_table(summary)) + "\n")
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
    rest: Analysis = {**analysis, "systems": kept}
    if len(kept) < len(analysis["systems"]):
        rest.pop("pooled", None)
    return rest, doubts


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


def _pictures(output: Path, charts: Iterable[Chart]) -> dict[str, str]:
    """Write each chart's vector file, and return its picture for the page, by a description."""
    return {
        f"{chart.y_title} against {chart.x_title}": _picture(
            output, chart.name, chart_figure(chart)
        )
        for chart in charts
    }


def _picture(output: Path, name: str, figure: Figure) -> str:
    """Write `figure` to figures/NAME.pdf in `output`, and return the data URL of a PNG image."""
    save_as_vectors(figure, output / _FIGURES / f"{name}.pdf")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=170)
    return _data_url(picture.getvalue(), "image/png")


def _data_url(data: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
