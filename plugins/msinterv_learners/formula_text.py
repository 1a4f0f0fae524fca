"""What a formula's text says: its terms and their columns. This imports formulaic."""

import ast
import collections
import keyword
import re
from collections.abc import Collection
from typing import Any, Self

import attrs
import formulaic

import msinterv as msi
from msinterv_learners.columns import ENTRY, require
from msinterv_learners.spelling import BUILT_IN, QUOTED, called, check_calls
from msinterv_learners.subjects import has_entry_time

_NO_OPTIONS = ", **{}"
_ALIAS = re.compile(r"quoted_\d+_name")
# Text is matched so as to be passed over. A bare name is neither a function nor an option.
_NAME = re.compile(
    r"""`(?P<quoted>[^`]*)`|'[^']*'|"[^"]*"|(?<![\w.])(?P<bare>\w+)(?![\w.]|\s*\(|\s*=(?!=))"""
)


@attrs.frozen
class Text:
    """A formula in which every back-quoted name is an identifier, with the name of each alias.

    Formulaic gives the second use of such a name a random alias, under which it never again finds
    the knots or the mean that it has learnt. A column that would hide a function, as "center" in
    `center + center(age)`, gets an alias too.
    """

    original: str
    plain: str
    aliases: dict[str, str]

    @classmethod
    def of(cls, original: str) -> Self:
        aliases: dict[str, str] = {}
        functions = called(original)

        def alias(match: re.Match[str]) -> str:
            name = match["quoted"] or match["bare"]
            is_odd = match["quoted"] and (not name.isidentifier() or keyword.iskeyword(name))
            if is_odd or name in functions:
                return aliases.setdefault(name, f"quoted_{len(aliases)}_name")
            return match[0]

        plain = _NAME.sub(alias, original)
        return cls(original, plain, {each: name for name, each in aliases.items()})

    def restored(self, words: str) -> str:
        """A column's name or a message with the user's names, which code has in back quotes."""
        return _ALIAS.sub(self._name, words.replace(_NO_OPTIONS, ""))

    def _name(self, match: re.Match[str]) -> str:
        name, before = self.aliases.get(match[0], match[0]), match.string[: match.start()]
        is_factor = before[-1:] in ("", ":") and match.string[match.end() :][:1] in ("", ":", "[")
        return name if is_factor else f"`{name}`"

    def code(self, factor: Any) -> str:
        """A factor with the user's names, in back quotes wherever they may need them."""
        if factor.eval_method.value == "lookup":
            return f"`{self.aliases.get(factor.expr, factor.expr)}`"
        return _ALIAS.sub(lambda match: f"`{self.aliases.get(match[0], match[0])}`", factor.expr)

    def terms(self, stays: msi.Stays, functions: Collection[str]) -> dict[Any, set[str]]:
        """The terms that apply in this state, each with the columns that it reads."""
        check_calls(self.original, functions, has_strata=True)
        parsed = formulaic.Formula(self.plain)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise msi.DataError(f"Give only the right-hand side of the formula {self.original!r}.")
        terms = {}
        for term in parsed:
            factors = [self.columns(factor, functions, stays) for factor in term.factors]
            columns = set().union(*factors)
            require(sorted(columns), stays, "The formula")
            if columns and (has_entry_time(stays) or {ENTRY} not in factors):
                terms[type(term)(map(_with_distinct_calls, term.factors))] = columns
        return terms

    def columns(self, factor: Any, functions: Collection[str], stays: msi.Stays) -> set[str]:
        """The columns that a factor reads, found without evaluating it."""
        if factor.eval_method.value == "lookup":
            return {self.aliases.get(factor.expr, factor.expr)}
        not_columns = {*functions, *BUILT_IN}.difference(stays.covariates.columns)
        not_columns.update(called(self.plain))
        names = {"".join(groups) for groups in QUOTED.findall(factor.expr)}
        nodes = ast.walk(ast.parse(QUOTED.sub("0", factor.expr), mode="eval"))
        names |= {node.id for node in nodes if isinstance(node, ast.Name)} - not_columns
        return {self.aliases.get(name, name) for name in names}


def _with_distinct_calls(factor: Any) -> Any:
    """The factor, with empty options that make a repeated call differ from the earlier ones.

    Of two calls that read alike, formulaic keeps what one has learnt, and the other learns anew.
    """
    if factor.eval_method.value != "python":
        return factor
    # The names that still have back quotes do not need them.
    tree, seen = ast.parse(factor.expr.replace("`", ""), mode="eval"), collections.Counter[str]()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and node.args:
            text = ast.unparse(node)
            node.keywords += [ast.keyword(None, ast.Dict([], []))] * seen[text]
            seen[text] += 1
    repeats = max(seen.values(), default=1) > 1
    return type(factor)(ast.unparse(tree), eval_method="python") if repeats else factor
