"""A report as a Word file, whose text and tables can be edited and restyled."""

import datetime
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from msinterv.display import fonts
from msinterv.display.cells import Cells, plain
from msinterv.display.reporting import blocks
from msinterv.display.tables import gap_of
from msinterv.errors import MsintervWarning, warn

try:
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Inches, Mm, Pt, RGBColor
except ImportError as error:
    raise ImportError(
        'A Word report needs python-docx. Install it with: pip install "msinterv[word]"'
    ) from error

# In inches, on A4 within the margins.
_WIDTH, _HEIGHT = 6.69, 8.5
_DPI = 250
# In points: a table's type, and the least that a wide one shrinks to.
_TABLE, _SMALLEST = 9.0, 7.0
# In ems: a typical character, and a cell's two margins.
_CHARACTER, _MARGINS = 0.58, 1.4
_LONGEST_CELL = 32
# In inches: the columns of a table of sentences.
_PROSE = [1.0, 3.6, 2.09]
_PARAGRAPHS = {"body": "Normal", "answer": "Answer", "note": "Note"}


def file(document: blocks.Document) -> bytes:
    word = _blank(plain(document.title))
    word.add_heading(plain(document.title), 0)
    parts: list[tuple[str | None, Sequence[blocks.Block]]] = [(None, document.lead)]
    parts += document.sections.items()
    parts += [(f"Appendix: {name.lower()}", each) for name, each in document.appendix.items()]
    drawn = ""
    for at, (name, section) in enumerate(parts):
        if name is not None:
            heading = word.add_heading(name, 1)
            heading.paragraph_format.page_break_before = at == len(document.sections) + 1
        for before, block in zip([None, *section], section, strict=False):
            if isinstance(before, blocks.Paragraph) and isinstance(block, blocks.Table):
                word.paragraphs[-1].paragraph_format.keep_with_next = True
            if isinstance(block, blocks.Figure):
                drawn += _figure(word, block)
            else:
                _add(word, block)
    if lacking := fonts.undrawable(drawn):
        warn(
            MsintervWarning(
                f"No installed font has the characters {lacking[:20]!r}, so the report's figures "
                "show boxes for them. Install one that does, such as Noto Sans for that script."
            )
        )
    saved = io.BytesIO()
    word.save(saved)
    return saved.getvalue()


def _element(tag: str, **attributes: object) -> Any:
    return OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})


def _blank(title: str) -> Any:
    """An A4 document with page numbers, and a named style for each kind of paragraph."""
    word: Any = docx.Document()
    properties, page = word.core_properties, word.sections[0]
    properties.title, properties.author, properties.comments = title[:255], "", ""
    properties.created = properties.modified = datetime.datetime.now(datetime.UTC)
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(20)
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer.paragraph_format.element.append(_element("fldSimple", instr="PAGE"))
    styles = word.styles
    styles["Normal"].font.name, styles["Normal"].font.size = "Arial", Pt(10)
    styles["Normal"].paragraph_format.space_after = Pt(6)
    styles["Title"].font.size, styles["Heading 2"].font.size = Pt(18), Pt(11)
    styles["Caption"].paragraph_format.space_before = Pt(8)
    for name in ("Title", "Heading 1", "Heading 2", "Caption"):
        styles[name].font.color.rgb = RGBColor(0, 0, 0)
    for name, base, points, fill in (
        ("Answer", "Normal", 11, "EEF5FA"),
        ("Caution", "List Bullet", 10, "FDF3EC"),
        ("Note", "Normal", 8.5, None),
        ("Table Text", "Normal", _TABLE, None),
    ):
        style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = styles[base], Pt(points)
        if fill is not None:
            style.element.get_or_add_pPr().append(_element("shd", val="clear", fill=fill))
    cell, note = (styles[name].paragraph_format for name in ("Table Text", "Note"))
    cell.space_before = cell.space_after = Pt(1.5)
    cell.line_spacing, note.space_before = 1.0, Pt(4)
    return word


def _add(word: Any, block: blocks.Block) -> None:
    match block:
        case blocks.Heading(text):
            word.add_heading(plain(text), 2)
        case blocks.Paragraph(text, kind):
            word.add_paragraph(plain(text), _PARAGRAPHS[kind])
        case blocks.Bullets(items, warning):
            for item in items:
                word.add_paragraph(plain(item), "Caution" if warning else "List Bullet")
        case blocks.Definitions(terms, code):
            for term, meaning in terms.items():
                paragraph = word.add_paragraph(style="Note" if code else "Normal")
                paragraph.add_run(f"{plain(term)}: ").bold = True
                paragraph.add_run(plain(meaning))
        case blocks.Table(_, caption):
            if caption:
                word.add_paragraph(plain(caption), "Caption").paragraph_format.keep_with_next = True
            _table(word, block)


def _figure(word: Any, figure: blocks.Figure) -> str:
    """Add it, and return its text."""
    image, text = figure.drawn(format="png", dpi=_DPI, metadata={"Software": None})
    width, height = figure.inches
    paragraph = word.add_paragraph()
    paragraph.paragraph_format.keep_with_next = True
    shown = Inches(width * min(1, _WIDTH / width, _HEIGHT / height))
    picture = paragraph.add_run().add_picture(io.BytesIO(image), width=shown)
    picture._inline.docPr.set("descr", plain(figure.caption))  # noqa: SLF001
    word.add_paragraph(plain(figure.caption), "Caption")
    return text


def _sizes(cells: Cells) -> tuple[float, list[float]]:
    """The type, and the columns' widths in inches. Headings wrap first, and then long cells."""
    rows = [row for row in cells.rows if isinstance(row, list)]
    # Two capitals, as in "NA", are wider than two typical characters.
    words = [max([3, *map(len, name.split())]) for name in cells.header]
    longest = np.max([words, *([len(text) for text in row] for row in rows)], axis=0)
    least = np.minimum(longest, _LONGEST_CELL) * _CHARACTER + _MARGINS
    wanted = np.maximum(longest, list(map(len, cells.header))) * _CHARACTER + _MARGINS
    points = float(np.clip(np.floor(2 * 72 * _WIDTH / least.sum()) / 2, _SMALLEST, _TABLE))
    room = 72 * _WIDTH / points
    spare = np.clip((room - least.sum()) / ((wanted - least).sum() or 1.0), 0, 1)
    ems = least + spare * (wanted - least)
    if least.sum() > room:
        parts = ([max(map(len, text.split()), default=1) for text in row] for row in rows)
        unbroken = np.minimum(np.max([words, *parts], axis=0) * _CHARACTER + _MARGINS, least)
        wrapping = least - unbroken
        ems = unbroken + wrapping * max(room - unbroken.sum(), 0) / (wrapping.sum() or 1.0)
    return points, (ems * min(1, room / ems.sum()) * points / 72).tolist()


def _table(word: Any, block: blocks.Table) -> None:
    cells = block.cells
    points, widths = (_TABLE, _PROSE) if block.prose else _sizes(cells)
    table, style = word.add_table(0, len(widths)), word.styles["Table Text"]
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(width)
    for at, texts in enumerate([cells.header, *cells.rows]):
        row = table.add_row()
        own = row._tr.get_or_add_trPr()  # noqa: SLF001
        own.extend([_element("cantSplit"), *[_element("tblHeader")] * (at == 0)])
        line = texts if isinstance(texts, list) else [gap_of(texts), *[""] * (len(widths) - 1)]
        rules = ["top", "bottom"] if at == 0 else ["bottom"] * (at == len(cells.rows))
        for cell, text, numeric in zip(row.cells, line, cells.numeric, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph.style, run = style, paragraph.add_run(text)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if numeric else None
            together = at == 0 or (block.is_short and at < len(cells.rows))
            paragraph.paragraph_format.keep_with_next = together or None
            run.bold, run.font.size = at == 0 or None, Pt(points) if points < _TABLE else None
            if rules:
                borders = _element("tcBorders")
                borders.extend([_element(side, val="single", sz=6) for side in rules])
                cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001
    word.add_paragraph(style="Table Text")
