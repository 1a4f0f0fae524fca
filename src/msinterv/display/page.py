"""The pieces of a self-contained HTML page. Every function escapes the text that it is given."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Mapping

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from msinterv.display.tables import escaped, html_table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CSS = """
body { max-width: 58rem; margin: 2rem auto; padding: 0 1.2rem; color: #1c1c1c; background: #fff;
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Helvetica, Arial, sans-serif; }
h1 { font-size: 1.7rem; line-height: 1.25; margin-bottom: 0.4rem; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #bbb; }
h3 { font-size: 1rem; margin: 1.6rem 0 0.3rem; }
h1, h2, h3, p, li, dt, dd { overflow-wrap: anywhere; }
p, ul { margin: 0.5rem 0; }
li { margin: 0.25rem 0; }
nav { margin: 1rem 0; font-size: 0.9rem; }
nav a { color: #005a8e; margin-right: 0.8rem; white-space: nowrap; }
dl { display: grid; grid-template-columns: fit-content(32%) 1fr; gap: 0.3rem 1.2rem; }
dt { font-weight: 600; }
dd { margin: 0; }
dl.code { grid-template-columns: fit-content(42%) 1fr; font-size: 0.9em; }
dl.code dd { font: 0.85rem/1.65 ui-monospace, Menlo, Consolas, monospace; }
.table { overflow-x: auto; margin: 0.7rem 0; }
table { border-collapse: collapse; font-size: 0.87rem; font-variant-numeric: tabular-nums;
  border-top: 1.5px solid #333; border-bottom: 1.5px solid #333; }
th, td { padding: 0.2rem 0.6rem; }
td + td { white-space: nowrap; }
th { border-bottom: 1px solid #333; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f4f6f8; }
figure { margin: 1rem 0; }
img { max-width: 100%; height: auto; }
figcaption, .note { font-size: 0.87rem; color: #4a4a4a; }
.warning { border-left: 4px solid #d55e00; background: #fdf3ec; padding: 0.5rem 1rem 0.5rem 2rem; }
@page { margin: 18mm 16mm; }
@media print {
  html { font-size: 10pt; }
  body { max-width: none; margin: 0; padding: 0; font-size: 10pt; }
  nav { display: none; }
  img { max-height: 225mm; }
  .table { overflow: visible; }
  th, td { padding: 0.15rem 0.4rem; }
  h2, h3 { break-after: avoid; }
  figure, tr, li { break-inside: avoid; }
}
"""
# Text stays text, so that the browser's fonts cover every script. A fixed salt makes the same
# analysis give the same file.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "msinterv"}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def document(title: str, lead: Iterable[str], sections: Mapping[str, Iterable[str]]) -> str:
    """The page: its title, the pieces under it, and the pieces of each named section."""
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = " ".join(f'<a href="#{anchor}">{escaped(name)}</a>' for name, anchor in anchors.items())
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escaped(title)}</title>\n<style>{_CSS}</style>\n</head>\n<body>",
        f"<h1>{escaped(title)}</h1>",
        *lead,
        f"<nav>{links}</nav>",
    ]
    for name, pieces in sections.items():
        lines += [
            f'<section id="{anchors[name]}">\n<h2>{escaped(name)}</h2>',
            *pieces,
            "</section>",
        ]
    return "\n".join([*lines, "</body>\n</html>\n"])


def heading(text: str) -> str:
    return f"<h3>{escaped(text)}</h3>"


def paragraph(text: str) -> str:
    return f"<p>{escaped(text)}</p>"


def note(text: str) -> str:
    return f'<p class="note">{escaped(text)}</p>'


def warning_list(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{escaped(text)}</li>" for text in texts)
    return f'<ul class="warning">{items}</ul>' if items else ""


def definitions(terms: Mapping[str, object], *, code: bool = False) -> str:
    items = "\n".join(f"<dt>{escaped(k)}</dt><dd>{escaped(v)}</dd>" for k, v in terms.items())
    return ('<dl class="code">' if code else "<dl>") + items + "</dl>"


def table(frame: pd.DataFrame, most: int | None = None) -> str:
    head, body = html_table(frame, most).split("</thead>", 1)
    # A heading of several words can wrap, which keeps wide tables on a printed page.
    return f'<div class="table">{head.replace("_", " ")}</thead>{body}</div>'


def figure(paint: Callable[[Figure], object], inches: tuple[float, float], caption: str) -> str:
    """What `paint` draws, as an image. Neither pyplot nor the user's style plays any part."""
    drawn = io.BytesIO()
    with style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas = Figure(figsize=inches, layout="constrained")
        paint(canvas)
        canvas.savefig(drawn, format="svg", metadata=_NO_METADATA)
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"
    words = escaped(caption)
    return f'<figure><img src="{source}" alt="{words}"><figcaption>{words}</figcaption></figure>'
