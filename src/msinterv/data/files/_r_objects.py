"""R's objects, unpacked from rdata's parse tree only as far as they are looked at.

rdata's own conversion takes a file whole, so that one function or matrix in it stops everything.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from msinterv.errors import DataError

_LATIN1, _UTF8 = 1 << 2, 1 << 3


def _resolved(node: Any) -> Any:
    return node.referenced_object or node


def _symbol(node: Any) -> str:
    return _resolved(node).value.value.decode(errors="replace")


def _form(node: Any) -> str:
    """The name of the compact form in which R saved a vector, if it did."""
    return _symbol(node.value[0].value[0]) if node.info.type.name == "ALTREP" else ""


def _unwrapped(node: Any) -> Any:
    return _unwrapped(node.value[1].value[0]) if _form(node).startswith("wrap_") else node


@attrs.frozen(eq=False)
class RObject:
    """A node of the parse tree, and the encoding of the strings that declare none."""

    node: Any = attrs.field(converter=_resolved)
    encoding: str

    @property
    def kind(self) -> str:
        """R's type, such as "REAL" or "VEC"."""
        return self.node.info.type.name

    def pairs(self) -> Iterator[tuple[str, "RObject"]]:
        """A pairlist's names and values."""
        rest = self
        while rest.kind == "LIST":
            tag, (first, others) = rest.node.tag, rest.node.value
            yield "" if tag is None else _symbol(tag), self._of(first)
            rest = self._of(others)

    def attribute(self, name: str) -> "RObject | None":
        """One attribute, if the object has it."""
        node = self.node.value[2] if self.kind == "ALTREP" else self.node.attributes
        return None if node is None else dict(self._of(node).pairs()).get(name)

    def strings(self, name: str) -> list[Any]:
        """An attribute as a list, which is empty if the object has none."""
        found = self.attribute(name)
        return [] if found is None else found.values().tolist()

    def items(self) -> list[tuple[str, "RObject"]]:
        """A list's names and elements. Any other object has none."""
        plain = self._of(_unwrapped(self.node))
        if plain.kind != "VEC":
            return []
        names = self.strings("names") or [""] * len(plain.node.value)
        pairs = zip(names, plain.node.value, strict=True)
        return [(name or "", self._of(each)) for name, each in pairs]

    def values(self) -> Any:
        """A vector as an array. Missing integers and logicals are masked, and strings None."""
        plain = self._of(_unwrapped(self.node))
        if plain.kind in ("LGL", "INT", "REAL"):
            return plain.node.value
        if plain.kind == "STR":
            return np.array([self._text(each) for each in plain.node.value], dtype=object)
        form = _form(plain.node)
        if form in ("compact_intseq", "compact_realseq"):
            count, start, step = plain.node.value[1].value
            numbers = start + step * np.arange(count)
            return numbers.astype(np.int32) if form == "compact_intseq" else numbers
        if form == "deferred_string":
            numbers = self._of(plain.node.value[1].value[0]).floats()
            texts = [None if np.isnan(each) else f"{each:.15g}" for each in numbers]
            return np.array(texts, dtype=object)
        kind = form or {"VEC": "list", "CPLX": "complex"}.get(plain.kind, plain.kind)
        raise unreadable(kind)

    def floats(self) -> Any:
        """A vector of numbers, NaN where missing."""
        values = self.values()
        if values.dtype == object:
            raise unreadable("character, marked as " + "/".join(self.strings("class")))
        numbers: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        # R's NA is a signalling NaN, of which NumPy would warn at each sum.
        return np.where(np.isnan(numbers), np.nan, numbers)

    def _of(self, node: Any) -> "RObject":
        return RObject(node, self.encoding)

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        flags = node.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        # Escapes keep apart the labels that differ only in a byte of another encoding.
        return node.value.decode(encoding, errors="backslashreplace")


def unreadable(kind: str) -> DataError:
    """The fault of a column of this class, to follow its name."""
    return DataError(
        f"has R's class {kind!r}, which cannot be read. In R, turn it into plain columns of "
        "numbers, dates, factors or text, and save the data frame again."
    )
