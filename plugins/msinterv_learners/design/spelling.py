"""Mistakes of spelling in a formula, R's habits above all, each with what to write instead."""

import contextlib
import keyword
import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np

import msinterv as msi

BUILT_IN = {"abs", "bool", "float", "int", "range", "round"}

_TEXT = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_CALL = re.compile(r"(?<![\w.])([^\W\d][\w.]*)\s*\(")
_CATEGORY = ("factor", "as.factor", "ordered", "as.ordered", "relevel", "as.character", "catg")
_SPLINE = ("ns", "nsk", "rcs", "pspline", "s")
_FUNCTIONS = {
    **dict.fromkeys(_CATEGORY, "Write C(x) for a category."),
    **dict.fromkeys(_SPLINE, "Write cr(x, df=3) for a spline."),
    **dict.fromkeys(["strata", "strat"], "Write C(x) for a category."),
    **dict.fromkeys(["cluster", "frailty"], "Give clusters to the cohort, with cluster=."),
    **dict.fromkeys(["as.numeric", "as.integer"], "Write I(x > 0): a condition counts as 0 or 1."),
    **dict.fromkeys(["pmin", "min"], "Write np.minimum(x, 1)."),
    **dict.fromkeys(["pmax", "max"], "Write np.maximum(x, 1)."),
    "c": "Write a list, as in bs(x, knots=[40, 60]).",
    "cut": "Write C(np.digitize(x, [40, 60])).",
    "ifelse": "Write np.where(x > 0, 1, 0).",
    "interaction": "Write C(x):C(y).",
    "is.na": "Add a column that marks the missing values before building the cohort.",
    "offset": "There are no offsets. Write x, and its coefficient is estimated.",
    "pol": "Write poly(x, 2).",
    "tt": 'For effects that change with time, use "boosting".',
}
_STRATA = 'Give strata beside the formula, as in get_learner("cox", strata="x").'
_SIGNS = {
    r"\^": "Write a power as I(x**2).",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"%in%": "Write x.isin([1, 2]) for membership.",
    r"&&|\|\||!(?!=)": "Write conditions as in I((x > 0) & ~(y > 0) | (z > 0)).",
    r"\(\s*1\s*\|": _FUNCTIONS["cluster"],
    r"\blog\([^()]*,": "Write log2(x), log10(x) or I(log(x) / log(3)) for another base.",
    r"::": "Leave out the name of the package.",
    r"(^|[~+(])\s*\.\s*($|[-+)^])": "Name the covariates, or give no formula for all of them.",
}


class FormulaError(msi.DataError):
    """What is wrong with a formula. `explaining` adds the formula and the model that it is for."""


def check_calls(formula: str, functions: Collection[str], *, has_strata: bool) -> None:
    """Refuse a left-hand side, and a function that formulas lack."""
    code, known = _TEXT.sub("_", formula), {*functions, *keyword.kwlist}
    left, tilde, _ = code.partition("~")
    if tilde and left.strip() and _is_outermost(left):
        raise FormulaError("Give only the right-hand side.")
    for name in _CALL.findall(code):
        # A name with a dot is a method or one of NumPy's functions.
        if name not in known and (name in _FUNCTIONS or "." not in name):
            other = f"Write np.{name}(x)." if hasattr(np, name) else "NumPy's are np.name(x)."
            advice = _STRATA if has_strata and name.startswith("strat") else _FUNCTIONS.get(name)
            raise FormulaError(
                f"It calls {name}(), which is not a function of formulas. {advice or other}"
            )


def ineffective_powers(formula: str) -> tuple[str, ...]:
    """A note on each power, such as `age**2`, that is read as a name crossed with itself."""
    code = _TEXT.sub(lambda match: "_" * len(match[0]), formula)
    found = [
        formula[slice(*match.span())]
        for match in re.finditer(r"(?<![\w.])[^\W\d][\w.]*\s*(\^|\*\*)\s*\d+", code)
        if _is_outermost(code[: match.start()])
    ]
    return tuple(
        f"In a formula, {each} is no power: it gives the linear term. Write "
        f"I({each.replace('^', '**')})."
        for each in found
    )


def _is_outermost(before: str) -> bool:
    return sum(map(before.count, "({")) == sum(map(before.count, ")}"))


@contextlib.contextmanager
def explaining(formula: str, model: str, columns: Iterable[str]) -> Iterator[None]:
    """Add to an error the formula, the model, and advice on any spelling that may be the cause."""
    try:
        yield
    except msi.DataError as error:
        code = _TEXT.sub("_", formula)
        odd = [name for name in columns if not name.isidentifier() or keyword.iskeyword(name)]
        bare = [name for name in odd if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", code)]
        advice = [f"Write the name {name!r} in back quotes: `{name}`." for name in bare]
        advice += [repair for sign, repair in _SIGNS.items() if re.search(sign, code)]
        # Formulaic marks the place of an error with a terminal's colours.
        said = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip()
        if isinstance(error, FormulaError):
            said = f"The formula {formula!r} cannot be used for {model}. {said}"
        raise msi.DataError("\n".join([said, *advice])) from error.__cause__
