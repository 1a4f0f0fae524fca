"""A condition's text, in the grammar of `DataFrame.eval`, less whatever looks beyond one row."""

import ast
import functools
import itertools
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.text import listed, shown
from msinterv.errors import DataError

OWN_ROW = (
    "Compute cut-offs such as a median beforehand, and use the number. For an earlier value, add "
    "it with cohort.with_history(lag=...)."
)
_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|[&|]""")
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_ORDER = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_FUNCTIONS = (
    "abs sqrt exp expm1 log log1p log10 floor ceil sin cos tan sinh cosh tanh arcsin arccos arctan "
    "arcsinh arccosh arctanh arctan2"
)
# A column's methods and attributes whose value for a row depends on that row alone.
_MEMBERS = (
    "between isin abs round clip astype isna isnull notna notnull fillna where mask eq ne lt le gt "
    "ge add sub mul div truediv floordiv mod pow values cat.codes str.contains str.startswith "
    "str.endswith str.match str.fullmatch str.lower str.upper str.casefold str.strip str.lstrip "
    "str.rstrip str.replace str.slice str.get str.len str.count str.find str.isdigit str.isalpha"
)


def evaluate(text: str, columns: Mapping[str, pd.Series]) -> Any:
    """The value for each row. A name that is no column is a `KeyError`."""
    tree, quoted = _parsed(text)
    with np.errstate(all="ignore"):
        return _Reader(columns, quoted).value(tree)


def truth(value: Any) -> Any:
    """As booleans, from booleans or from 0 and 1."""
    found = np.asarray(value)
    if found.dtype != bool and not ((found == 0) | (found == 1)).all():
        raise DataError('It must give true or false for each row, as "cd4 < 350" does.')
    return found.astype(bool, copy=False)


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The tree, and the names in backticks by the identifiers that stand for them."""
    quoted: dict[str, str] = {}

    def in_python(token: re.Match[str]) -> str:
        if token[0].startswith("`"):
            quoted[name := f"_quoted_{len(quoted)}"] = token[0][1:-1]
            return f" {name} "
        # As in pandas, these bind less tightly than comparisons do.
        return {"&": " and ", "|": " or "}.get(token[0], token[0])

    try:
        return ast.parse(f"({_TOKEN.sub(in_python, text)}\n)", mode="eval").body, quoted
    except SyntaxError:
        raise DataError(
            "Its syntax is wrong. Write == for equality, and put a name that has spaces or "
            "signs in backticks, as in `cd4 count` < 350."
        ) from None


@attrs.frozen
class _Reader:
    columns: Mapping[str, pd.Series]
    quoted: Mapping[str, str]

    def value(self, node: ast.expr) -> Any:
        if (name := self._covariate(node)) is not None:
            return self.columns[name]
        match node:
            case ast.Constant(value):
                return value
            case ast.Name("inf" | "Inf"):
                return np.inf
            case ast.List(items) | ast.Tuple(items):
                return [self._constant(each) for each in items]
            case ast.BoolOp(op, parts):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return _column(functools.reduce(join, (truth(self.value(p)) for p in parts)))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return _column(~truth(self.value(operand)))
            case ast.UnaryOp(sign, operand):
                return _ARITHMETIC[type(sign)](self._number(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self._number(left), self._number(right))
            case ast.Compare(left, signs, others):
                pairs = itertools.pairwise(map(self.value, [left, *others]))
                found = (_compared(s, *pair) for s, pair in zip(signs, pairs, strict=True))
                return functools.reduce(operator.and_, found)
            case ast.Call(ast.Name(function), arguments, []) if function in _FUNCTIONS.split():
                # A further argument would be where NumPy writes its result.
                if len(arguments) == getattr(np, function).nin:
                    return getattr(np, function)(*map(self._number, arguments))
            case ast.Call(ast.Attribute() as method, arguments, keywords):
                call = self._member(method)
                read = self._constant if method.attr == "isin" else self.value
                return call(*map(read, arguments), **{str(k.arg): read(k.value) for k in keywords})
            case ast.Subscript(ast.Attribute(column, "str"), index):
                return self.value(column).str[self._constant(index)]
            case ast.Slice(lower, upper, step):
                return slice(*(each and self._constant(each) for each in (lower, upper, step)))
            case ast.Attribute():
                return self._member(node)
            case ast.Name():
                raise KeyError(self._spelling(node))
        raise DataError(
            f"{self._spelling(node)} is not something that a condition's text can hold. It takes "
            f"comparisons, arithmetic and the functions {listed(_FUNCTIONS.split(), 6)}"
        )

    def _spelling(self, node: ast.expr) -> str:
        return re.sub(r"_quoted_\d+", lambda at: self.quoted.get(at[0], at[0]), ast.unparse(node))

    def _covariate(self, node: ast.expr) -> str | None:
        """The column that it names, if any. Python reads µ as μ, and cd4.sqrt as an attribute."""
        if not isinstance(node, ast.Name | ast.Attribute):
            return None
        if (name := self._spelling(node)) in self.columns:
            return name
        alike = (each for each in self.columns if unicodedata.normalize("NFKC", each) == name)
        return next(alike, None)

    def _number(self, node: ast.expr) -> Any:
        """NumPy would add two booleans by "or"."""
        value = self.value(node)
        return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value

    def _constant(self, node: ast.expr) -> Any:
        if isinstance(value := self.value(node), pd.Series):
            raise DataError(
                f"The column {self._spelling(node)} stands where fixed values should. Compare "
                "two columns with ==."
            )
        return value

    def _member(self, node: ast.Attribute) -> Any:
        owner, path = node.value, node.attr
        match owner:
            case ast.Attribute(inner, "str" | "cat" as accessor):
                owner, path = inner, f"{accessor}.{path}"
        try:
            column = self.value(owner)
        except KeyError:
            if path in _MEMBERS.split() or not isinstance(owner, ast.Name | ast.Attribute):
                raise
            raise KeyError(self._spelling(node)) from None
        if path not in _MEMBERS.split() or not isinstance(column, pd.Series):
            raise DataError(
                f"It may depend only on each row's own values, and .{path} is not among the "
                f"methods that do, such as between, isin, abs and str.startswith. {OWN_ROW}"
            )
        return column if path == "values" else operator.attrgetter(path)(column)


def _column(values: Any) -> Any:
    return pd.Series(values) if np.ndim(values) else values


def _compared(sign: ast.cmpop, left: Any, right: Any) -> Any:
    if type(sign) in _ORDER:
        return _ORDER[type(sign)](left, right)
    among = isinstance(sign, ast.In | ast.NotIn)
    if isinstance(sign, ast.Is | ast.IsNot) or (
        among and isinstance(right, pd.Series) and isinstance(left, pd.Series)
    ):
        raise DataError("Compare with == or !=. After 'in' comes a list of fixed values.")
    column, other = (left, right) if isinstance(left, pd.Series) else (right, left)
    if isinstance(column, pd.Series) and not isinstance(other, pd.Series):
        _check_comparable(column, other if isinstance(other, list) else [other])
    same = column.isin(other) if isinstance(other, list) else column == other
    return same ^ isinstance(sign, ast.NotEq | ast.NotIn)


def _check_comparable(column: pd.Series, values: list[Any]) -> None:
    """Refuse what no value of this type could equal, since the comparison would be false."""
    kind = column.dtype.kind
    for value in values:
        if (kind == "b" and value not in (0, 1)) or (kind in "iuf" and isinstance(value, str)):
            holds = "True and False" if kind == "b" else "numbers"
            raise DataError(f"{column.name!r} holds {holds}, so it never equals {shown(value)}.")
