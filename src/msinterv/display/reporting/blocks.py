"""What a report is made of, in any format. All text is plain, and each format keeps it so."""

import collections
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import attrs
import pandas as pd

from msinterv._util.collecting import muted
from msinterv.display.cells import Cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Canvas

# Text stays text, so that the browser's fonts cover every script. A fixed salt makes the same
# analysis give the same file.
_NO_GLYPH = re.compile("Glyph .* missing from|Matplotlib currently does not")
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "msinterv"}


@attrs.frozen
class Heading:
    text: str


@attrs.frozen
class Paragraph:
    text: str
    kind: Literal["body", "answer", "note"] = "body"


@attrs.frozen
class Bullets:
    items: Sequence[str]
    warning: bool = False


@attrs.frozen
class Definitions:
    terms: Mapping[str, str]
    code: bool = False


@attrs.frozen
class Table:
    """Only one with a caption gets a number. The cells of `prose` hold sentences, which wrap."""

    cells: Cells
    caption: str = ""
    prose: bool = False

    @property
    def is_short(self) -> bool:
        """Whether it stays on one page."""
        return len(self.cells.rows) < 20 and not self.prose

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "", most: int | None = None) -> Self:
        """From a table of numbers or of text, in about `most` rows."""
        return cls(Cells.of(frame, most), caption)

    @classmethod
    def grouped(cls, frame: pd.DataFrame, caption: str = "", keys: int = 1) -> Self:
        """From a table of text, without the repeats in its first columns."""
        shown = frame.copy()
        for last in range(keys):
            same = (frame.iloc[:, : last + 1] == frame.iloc[:, : last + 1].shift()).all(axis=1)
            shown.iloc[same.to_numpy(), last] = ""
        return cls.of(shown, caption)


@attrs.frozen
class Figure:
    paint: Callable[["Canvas"], object]
    inches: tuple[float, float]
    caption: str

    def drawn(self, **options: Any) -> tuple[bytes, str]:
        """The image, and all its text. Neither pyplot nor the user's style plays any part."""
        from matplotlib import figure, style, text

        image = io.BytesIO()
        with style.context(["default", _SVG]), muted(lambda each: _NO_GLYPH.match(str(each))):
            canvas = figure.Figure(figsize=self.inches, layout="constrained")
            self.paint(canvas)
            canvas.savefig(image, **options)
            return image.getvalue(), "".join(each.get_text() for each in canvas.findobj(text.Text))


Block: TypeAlias = Heading | Paragraph | Bullets | Definitions | Table | Figure


def notes(texts: Iterable[str]) -> list[Block]:
    return [Paragraph(each, "note") for each in texts]


def reworded(blocks: Iterable[Block], change: Callable[[str], str]) -> list[Block]:
    """With their sentences, captions and column headings changed."""

    def one(block: Block) -> Block:
        match block:
            case Heading() | Paragraph():
                return attrs.evolve(block, text=change(block.text))
            case Figure():
                return attrs.evolve(block, caption=change(block.caption))
            case Table(cells, caption):
                header = list(map(change, cells.header))
                return Table(attrs.evolve(cells, header=header), change(caption), block.prose)
        return block

    return list(map(one, blocks))


def cautions(texts: Iterable[str]) -> list[Block]:
    """A box of them, or nothing."""
    distinct = list(dict.fromkeys(texts))
    return [Bullets(distinct, warning=True)] if distinct else []


@attrs.frozen
class Document:
    """The `lead` comes straight after the title. The sections of the `appendix` start a page."""

    title: str
    lead: Sequence[Block]
    sections: Mapping[str, Sequence[Block]]
    appendix: Mapping[str, Sequence[Block]]

    @classmethod
    def of(
        cls,
        title: str,
        lead: Iterable[Block],
        sections: Mapping[str, Iterable[Block]],
        appendix: Mapping[str, Iterable[Block]],
    ) -> Self:
        """With the tables and figures numbered, and no empty section."""

        def numbered(parts: Mapping[str, Iterable[Block]], prefix: str) -> dict[str, list[Block]]:
            seen: collections.Counter[str] = collections.Counter()

            def one(block: Block) -> Block:
                if not isinstance(block, Table | Figure) or not block.caption:
                    return block
                seen[kind := type(block).__name__] += 1
                return attrs.evolve(block, caption=f"{kind} {prefix}{seen[kind]}. {block.caption}")

            found = {name: list(map(one, blocks)) for name, blocks in parts.items()}
            return {name: blocks for name, blocks in found.items() if blocks}

        return cls(title, list(lead), numbered(sections, ""), numbered(appendix, "A"))
