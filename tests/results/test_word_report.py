import sys
import zipfile

import docx
import pytest

import msinterv as msi
from display_examples import AWKWARD, Page, analysis, cohort, quietly

NO_FONT = "\U00016fe1"


def test_word_has_the_pages_text_and_tables_as_text_that_can_be_edited(tmp_path):
    labelled = cohort().labelled(event="a\x00b", covariates={"age": "<w:t>&amp;"})
    strategies = {AWKWARD: msi.TreatFromStart(0.5), f"never {NO_FONT}": msi.NeverTreat()}
    result = quietly(msi.estimate, labelled, strategies, [1, 2])
    options = {"title": "</w:p> {PAGE}", "extras": [quietly(result.quantile, 0.2)]}
    result.report(tmp_path / "report.html", **options)
    with pytest.warns(msi.MsintervWarning, match="No installed font has"):
        result.report(tmp_path / "report.DOCX", **options)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    word = docx.Document(tmp_path / "report.DOCX")
    tables = [[[cell.text for cell in row.cells] for row in each.rows] for each in word.tables]
    assert tables == [table for section in page.tables.values() for table in section]
    assert ["<w:t>&amp;", "mean (SD)"] in [row[:2] for row in tables[1]]
    by_style = {
        name: [p.text for p in word.paragraphs if p.style.name == name]
        for name in ("Title", "Answer", "Caption")
    }
    assert by_style["Title"] == [options["title"]]
    assert all(text in page.text for texts in by_style.values() for text in texts)
    assert AWKWARD in by_style["Answer"][0]
    assert len(word.inline_shapes) == sum(tag == "img" for tag, _ in page.tags) == 6
    with zipfile.ZipFile(tmp_path / "report.DOCX") as parts:
        assert not any(b"patient-0" in parts.read(name) for name in parts.namelist())


def test_without_python_docx_the_error_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    monkeypatch.delitem(sys.modules, "msinterv.display.reporting.word", raising=False)
    monkeypatch.delattr("msinterv.display.reporting.word", raising=False)
    with pytest.raises(ImportError, match=r"msinterv\[word\]"):
        analysis().report(tmp_path / "report.docx")
    assert not list(tmp_path.iterdir())
