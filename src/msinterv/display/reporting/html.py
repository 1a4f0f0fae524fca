"""A report as one self-contained HTML page, with all its text escaped."""

import base64
from collections.abc import Iterator

from msinterv.display.reporting import blocks
from msinterv.display.tables import escaped, html_cells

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
.prose td { white-space: normal; vertical-align: top; overflow-wrap: break-word; }
.prose td:last-child { color: #8a3b00; font-style: italic; }
th { border-bottom: 1px solid #333; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f4f6f8; }
.caption { font-size: 0.87rem; font-weight: 600; margin: 1.1rem 0 -0.3rem; }
figure { margin: 1rem 0; }
img { max-width: 100%; height: auto; }
figcaption, .note { font-size: 0.87rem; color: #4a4a4a; }
.warning { border-left: 4px solid #d55e00; background: #fdf3ec; padding: 0.5rem 1rem 0.5rem 2rem; }
.answer { font-size: 1.1rem; border-left: 4px solid #0072b2; background: #eef5fa; margin: 0;
  padding: 0.5rem 1rem; }
.appendix { margin-top: 4rem; }
@page { margin: 18mm 16mm; }
@media print {
  html { font-size: 10pt; }
  body { max-width: none; margin: 0; padding: 0; font-size: 10pt; }
  nav { display: none; }
  img { max-height: 225mm; }
  .table { overflow: visible; }
  th, td { padding: 0.15rem 0.4rem; }
  td + td { white-space: normal; }
  .wide table { font-size: 0.72rem; }
  .wide th, .wide td { padding: 0.15rem 0.25rem; }
  .short { break-inside: avoid; }
  h2, h3, h2 + p, h3 + p, .caption { break-after: avoid; }
  .appendix { break-before: page; margin-top: 0; }
  figure, tr, li { break-inside: avoid; }
}
"""
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def page(document: blocks.Document) -> str:
    return "\n".join(_lines(document))


def _lines(document: blocks.Document) -> Iterator[str]:
    sections = {**document.sections, **document.appendix}
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = " ".join(f'<a href="#{anchor}">{escaped(name)}</a>' for name, anchor in anchors.items())
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield f"<title>{escaped(document.title)}</title>\n<style>{_CSS}</style>\n</head>\n<body>"
    yield f"<h1>{escaped(document.title)}</h1>"
    yield from map(_block, document.lead)
    yield f"<nav>{links}</nav>"
    for name, parts in sections.items():
        if name == next(iter(document.appendix), None):
            yield '<h1 class="appendix">Appendix</h1>'
        yield f'<section id="{anchors[name]}">\n<h2>{escaped(name)}</h2>'
        yield from map(_block, parts)
        yield "</section>"
    yield "</body>\n</html>\n"


def _block(block: blocks.Block) -> str:
    match block:
        case blocks.Heading(text):
            return f"<h3>{escaped(text)}</h3>"
        case blocks.Paragraph(text, kind):
            return f'<p class="{kind}">{escaped(text)}</p>'
        case blocks.Bullets(items, warning):
            inner = "".join(f"<li>{escaped(text)}</li>" for text in items)
            return ('<ul class="warning">' if warning else "<ul>") + inner + "</ul>"
        case blocks.Definitions(terms, code):
            inner = "\n".join(
                f"<dt>{escaped(k)}</dt><dd>{escaped(v)}</dd>" for k, v in terms.items()
            )
            return ('<dl class="code">' if code else "<dl>") + inner + "</dl>"
        case blocks.Table(cells, caption, prose):
            above = f'<p class="caption">{escaped(caption)}</p>' * bool(caption)
            kinds = {"prose": prose, "short": block.is_short, "wide": len(cells.header) > 5}
            classes = " ".join(["table", *filter(kinds.get, kinds)])
            return f'{above}<div class="{classes}">{html_cells(cells)}</div>'
    image = base64.b64encode(block.drawn(format="svg", metadata=_NO_METADATA)[0]).decode()
    words = escaped(block.caption)
    return (
        f'<figure><img src="data:image/svg+xml;base64,{image}" alt="{words}">'
        f"<figcaption>{words}</figcaption></figure>"
    )
