"""Numbers written as text, with either decimal mark."""

import re
from collections.abc import Iterable

import numpy as np

from msinterv._util.arrays import Floats

_OTHER = {".": ",", ",": "."}
_SPACES = "'’ \u00a0\u202f"
_FORMS = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in _OTHER.items()
}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(group + _SPACES), mark: ".", "−": "-"})
    for mark, group in _OTHER.items()
}


def is_number(text: str) -> bool:
    """Whether the text is a number with one decimal mark or the other."""
    return any(form.fullmatch(text) for form in _FORMS.values())


def is_padded(text: str) -> bool:
    """Whether the text is a number with zeros in front, as codes such as 007 are."""
    return re.fullmatch(r"0\d+(\.\d+)?", text) is not None


def as_floats(texts: Iterable[str], mark: str) -> Floats:
    """Each text's value if `mark` is the decimal mark, or NaN if it then has none."""
    form, plain = _FORMS[mark], _PLAIN[mark]
    values = [float(text.translate(plain)) if form.fullmatch(text) else np.nan for text in texts]
    return np.array(values, dtype=float)


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some text needs: 1,5 needs the comma, and 1,500 needs neither."""
    marks: set[str] = set()
    for text in texts:
        if "." in text or "," in text:
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            marks.update(fits if len(fits) == 1 else ())
    return marks
