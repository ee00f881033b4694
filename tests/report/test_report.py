"""The report says what it is made from, and its tables keep names as text."""

import hashlib
import re
import shutil
import subprocess
import warnings

import pytest
from evaluating import scored, write
from helpers import tiny_dac

from harp_dac import analyze
from harp_dac.report.formats import Cell, Table, as_markdown
from harp_dac.report.latex import as_latex
from harp_dac.report.plots import Chart, Curve, chart_figure

pytestmark = pytest.mark.usefixtures("here")


def test_an_analysis_of_other_weights_is_left_out_and_the_page_says_what_it_is_made_from(here):
    write(here, "ref", 1)
    tiny_dac().save("w.pth", package=False)
    analyze.main("--reference ref --weights w.pth --output out --tones 1 --examples 0".split())
    scored("--reference ref --weights w.pth")
    page = (here / "out/report.html").read_text()
    assert "Harmonic probe</h3>" in page and "analysis of w is left out" not in page

    tiny_dac(seed=1).save("w.pth", package=False)
    scored("--reference ref --weights w.pth")
    page = (here / "out/report.html").read_text()
    assert "Harmonic probe</h3>" not in page and "analysis of w is left out" in page
    assert hashlib.sha256((here / "w.pth").read_bytes()).hexdigest() in page
    assert "python -m harp_dac.evaluate --output out --metrics" in page and "torch 2." in page


def test_names_stay_text_in_markdown_and_latex():
    table = Table("T", ["A", "B"], [[Cell("[a_b|<i>\\x$&%\n"), Cell("-1.0", verdict="worse")]])
    assert r"| \[a\_b\|\<i\>\\x\$\&% | -1.0 worse |" in as_markdown(table).splitlines()
    row = r"{[}a\_b\textbar{}\textless{}i\textgreater{}\textbackslash{}x\$\&\% & -1.0 worse \\"
    assert row in as_latex(table).splitlines()


NAMES = ["模型一", "模型二", "λ 0.5", "β 0.5", "[a]_é 50% \\x{ #2", "W" * 70 + "1", "W" * 70 + "2"]


def test_names_stay_distinct_and_whole_in_a_legend():
    figure = chart_figure(
        Chart("c", "x", "y", [Curve(name, [1], [n], [0]) for n, name in enumerate(NAMES)])
    )
    with warnings.catch_warnings(action="error"):  # matplotlib warns of a missing glyph.
        figure.draw_without_rendering()
    (legend,) = figure.legends
    assert len({text.get_text() for text in legend.get_texts()}) == len(NAMES)
    assert legend.get_window_extent().width < figure.bbox.width


def test_a_large_table_compiles_and_fits_an_article(tmp_path):
    columns = ["System", "kbps", *["ViSQOL speech ↑ (11 or 12 files)", "Δ"] * 10]
    scores = [Cell("-120.00 ± 10.00", is_best=True), Cell("+10.000", verdict="better")] * 10
    rows = [[Cell(name), Cell("128.0"), *scores] for name in NAMES * 4]
    text = as_latex(Table("T", columns, rows, note="A note. " * 80, breaks=range(0, 28, 7), keys=2))
    assert text.replace("é", "").isascii() and text.count("+10.000 better") == 280
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(head + text + r"\end{document}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0 and not re.search(b"Overfull|too large", done.stdout), done.stdout
