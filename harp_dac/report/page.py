"""One HTML file that needs no network and no other file."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2

from harp_dac.report import tables
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json, write_text
from harp_dac.support.plots import rate_quality_figure

_READS_FORMAT = 1
_TYPES = {".png": "image/png", ".flac": "audio/flac"}


def write_report(output: Path) -> Path:
    """Write `output/report.html` from whichever results the folder holds."""
    summary, analysis, mushra = (
        _read(output / f"{n}.json") for n in ("summary", "analysis", "mushra")
    )

    def embedded(name: str) -> str:
        return _data_url((output / name).read_bytes(), _TYPES[Path(name).suffix])

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template("page.html").render(
        summary=summary,
        analysis=analysis,
        mushra=mushra,
        examples=(summary or analysis or {}).get("examples", []),
        curves=summary and _curves(summary),
        tables=tables,
        embedded=embedded,
    )
    write_text(output / "report.html", page)
    return output / "report.html"


def _read(path: Path) -> Any:
    if not path.is_file():
        return None
    content = read_json(path)
    if not isinstance(content, dict) or content.get("format_version") != _READS_FORMAT:
        raise UserError(f"{path}: not a result in the format that this harp-dac reads")
    return content


def _curves(summary: dict[str, Any]) -> str:
    scores = summary["domains"]["all"]["scores"]
    titles = {name: tables.METRICS[name][0] for name in tables.measured(scores)}
    picture = io.BytesIO()
    rate_quality_figure(scores, titles).savefig(picture, format="png", dpi=100)
    return _data_url(picture.getvalue(), "image/png")


def _data_url(data: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
