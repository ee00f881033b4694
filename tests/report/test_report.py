"""The report says what it is made from, and its tables keep names as text."""

import hashlib

import pytest
from evaluating import scored, write
from helpers import tiny_dac

from harp_dac import analyze
from harp_dac.report.formats import Cell, Table, as_latex, as_markdown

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
