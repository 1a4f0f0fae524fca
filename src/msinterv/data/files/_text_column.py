"""A column of text, as its distinct cells, and what can be wrong with some of them."""

import datetime
import re
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Ints
from msinterv._util.text import MISSING, Unread, counted, shown, trim
from msinterv.errors import DataError

_SAMPLE = 500


@attrs.define(eq=False)
class CellError(DataError):
    """Some of a column's texts cannot be read.

    Attributes
    ----------
    bad
        `(texts,)`: which.
    stray
        Whether they are plainly not what the others are, as opposed to open to two readings.
    texts
        `(texts,)`: how all are to be spelled if the column is left as text.
    """

    message: str
    bad: Bools
    stray: bool
    texts: NDArray[np.object_]

    def __str__(self) -> str:
        return self.message


@attrs.frozen(eq=False)
class TextColumn:
    """A column of text: `(rows,)` codes, -1 where missing, into its trimmed `texts`."""

    name: str
    rows: pd.Index
    codes: Ints
    texts: NDArray[np.object_]

    @classmethod
    def of(cls, name: str, column: pd.Series, missing: frozenset[str] = MISSING) -> "TextColumn":
        """Factorize a column."""
        codes, distinct = pd.factorize(column)
        values = distinct.to_numpy(dtype=object)
        if pd.api.types.infer_dtype(values) != "string":
            values = [each if type(each) is str else _as_text(each) for each in values]
        # A million ids or timestamps leave no time for a loop in Python.
        texts = np.array([*map(str.strip if "".join(values).isascii() else trim, values)], object)
        real = np.fromiter(map(len, texts), int, texts.size) > max(map(len, missing))
        real[~real] = [text.lower() not in missing for text in texts[~real]]
        if not real.all():
            codes = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)[codes]
        return cls(name, column.index, codes, texts[real])

    @property
    def sample(self) -> NDArray[np.object_]:
        """A few hundred of the texts."""
        return self.texts[:: self.texts.size // _SAMPLE + 1]

    def mostly(self, test: Any) -> bool:
        """Whether `test` holds for at least half of the distinct texts, or of the cells."""
        passed = np.array([test(text) for text in self.sample], dtype=bool)
        if not passed.any() or passed.mean() >= 0.5:
            return bool(passed.any())
        cells = np.bincount(self.codes + 1)[1:][:: self.texts.size // _SAMPLE + 1]
        return bool(cells[passed].sum() >= cells.sum() / 2)

    def spread(self, values: NDArray[Any], missing: Any) -> NDArray[Any]:
        """`(rows,)` from `(texts,)`."""
        return np.append(values, np.array([missing], dtype=values.dtype))[self.codes]

    def fault(
        self,
        bad: Bools,
        problem: str,
        repair: str,
        *,
        stray: bool = False,
        texts: NDArray[np.object_] | None = None,
    ) -> CellError:
        """The error for the texts that are `bad`, with the first of their rows."""
        at = np.flatnonzero(self.spread(bad, False))
        cells = [f"row {self.rows[row]} ({shown(self.texts[self.codes[row]])})" for row in at[:5]]
        message = (
            f"Column {self.name!r} {problem} in {counted(at.size, 'cell')}: "
            f"{', '.join(cells)}{' and more' if at.size > 5 else ''}. {repair}"
        )
        return CellError(message, bad, stray, self.texts if texts is None else texts)

    def unread(self, error: DataError, source: str) -> pd.Series:
        """The column as text, whose cells at fault raise the error once an analysis uses them."""
        texts, bad = self.texts, np.ones(self.texts.size, dtype=bool)
        if isinstance(error, CellError):
            texts, bad = error.texts, error.bad
        texts, problem = texts.copy(), f"{source}: {error}"
        for at in np.flatnonzero(bad):
            texts[at] = Unread(texts[at], problem)
        return pd.Series(self.spread(texts, np.nan), dtype=object)


def _as_text(value: object) -> str:
    """A typed cell among text, written so that it can be read in one way only."""
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
