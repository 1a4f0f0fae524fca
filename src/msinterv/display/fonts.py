"""Finding an installed font for the characters that matplotlib's own lacks."""

import contextlib
import functools
from collections.abc import Iterator

from matplotlib import font_manager, rcParams


def families(text: str) -> list[str]:
    """The families in use, and after them any that are needed to draw this text."""
    found = list(rcParams["font.family"])
    for character in _lacking(text):
        if (family := _family_with(character)) is not None and family not in found:
            found.append(family)
    return found


def undrawable(text: str) -> str:
    """The characters that no installed font has."""
    return "".join(each for each in _lacking(text) if _family_with(each) is None)


def _lacking(text: str) -> list[str]:
    if text.isascii():
        return []
    usual = font_manager.findfont(font_manager.FontProperties())
    return [c for c in dict.fromkeys(text) if c.isprintable() and not _has(usual, c)]


def _has(path: str, character: str) -> bool:
    # A font of coloured bitmaps, or a damaged one, cannot be loaded.
    with contextlib.suppress(OSError, RuntimeError):
        font = font_manager.get_font(path)
        return bool(font.scalable and font.get_char_index(ord(character)))
    return False


@functools.cache
def _family_with(character: str) -> str | None:
    return next((name for name, path in _installed() if _has(path, character)), None)


def _installed() -> Iterator[tuple[str, str]]:
    """Each upright family and its file, sans-serif first."""
    _add_new_fonts()
    usual = (e for e in font_manager.fontManager.ttflist if e.style == "normal")
    ordered = sorted(usual, key=lambda e: ("Sans" not in e.name, e.weight != 400, e.name))
    # That one has a box for every character.
    return ((each.name, each.fname) for each in ordered if "Last Resort" not in each.name)


@functools.cache
def _add_new_fonts() -> None:
    """matplotlib lists the fonts once, and misses any that the user installs after that."""
    known = {each.fname for each in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            font_manager.fontManager.addfont(path)
