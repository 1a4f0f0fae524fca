"""From a text file's bytes to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path
from types import ModuleType

from msinterv._util.text import counted
from msinterv.data import limits
from msinterv.data.files._raw import check_size
from msinterv.errors import DataError

_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\x00": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [*(f"cp{n}" for n in range(1250, 1259)), "cp932", "cp949", "cp950", "gb18030"]
_ASK = "Pass encoding= (--encoding), or save the file as UTF-8."


def unpacked(file: Path, most: int | None = None) -> bytes:
    """The file's bytes, or those that it unpacks to. `most` asks for the first ones only."""
    with file.open("rb") if most else io.BytesIO(file.read_bytes()) as source:
        module = _compression(source.read(8))
        source.seek(0)
        if module is None:
            return source.read(most)
        chunks, size = [], 0
        try:
            with module.open(source) as stream:
                while not (most and size) and (chunk := stream.read(most or 2**24)):
                    check_size(size := size + len(chunk), limits.FILE_BYTES)
                    chunks.append(chunk)
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise DataError(f"The compressed file is damaged: {error}") from None
    return b"".join(chunks)


def _compression(head: bytes) -> ModuleType | None:
    return next((module for magic, module in _COMPRESSED.items() if head.startswith(magic)), None)


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The same text in UTF-8, with no byte-order mark and lines that end in LF or CRLF."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:1000])
    if encoding is not None:
        data = _decoded(data, encoding).encode()
    if (nul := data.find(b"\0")) >= 0:
        if not re.search(rb"[\x01-\x08]", data[: nul + 1000]) and b"\n" in data[:nul]:
            line = data.count(b"\n", 0, nul) + 1
            raise DataError(f"Line {line} has a NUL character, which is no text. Remove it.")
        raise DataError(
            "This is neither text nor one of the formats that can be read: CSV, TSV, Excel, "
            "Parquet, Stata, SAS, SPSS and R."
        )
    if encoding is None and not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _from_code_page(data, error.start, notes).encode()
    if b"\r\r\n" in data[:100_000] or b"\n" not in data[:100_000].rstrip():
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data.removesuffix(b"\x1a")


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} is not valid {encoding}. {_ASK}") from None


def _from_code_page(data: bytes, first: int, notes: list[str]) -> str:
    """A file does not say which code page it is in, so the user is told which was taken."""
    encoding, sample = "cp1252", data[max(first - 1000, 0) : first + 100_000]
    # Western text has its accents one or two at a time, and never uses these five bytes.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", sample):
        import charset_normalizer

        lines = [line for line in sample.splitlines()[:-1] or [sample] if not line.isascii()]
        best = charset_normalizer.from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
        if best is not None:
            encoding = best.encoding
    _check_not_mixed(data, first, western=encoding == "cp1252")
    text = _decoded(data, encoding)
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[max(first - 20, 0) :])
    notes.append(
        f"The file is not in UTF-8, and was read as {encoding}"
        + (f", which gives {word[0]!r}" if word else "")
        + ". If that is wrong, pass encoding= (--encoding)."
    )
    return text


def _check_not_mixed(data: bytes, first: int, western: bool) -> None:
    """Refuse UTF-8 with stray bytes in it, of which a code page would garble every accent."""
    readable = data.decode(errors="ignore")
    stray = len(data) - len(readable.encode())
    accents = len(readable) - len(readable.encode("ascii", errors="ignore"))
    # Other scripts' code pages form some UTF-8 by chance, but no Western word has "Ã©" in it.
    if accents >= stray or (
        western and re.search(rb"[a-z]\xc3[\x80-\xbf]|\xc3[\x80-\xbf][a-z]", data)
    ):
        line = data.count(b"\n", 0, first) + 1
        start = data.rfind(b"\n", 0, first) + 1
        before = data[start:first].decode()[-15:]
        near = before + data[first : first + 60].splitlines()[0].decode(errors="replace")[:10]
        raise DataError(
            f"The file has text in UTF-8, but line {line} has a byte that is not UTF-8, in "
            f"{near!r} ({counted(stray, 'such byte')} in all). Type that "
            "character again, or pass encoding= (--encoding) if the file is in another encoding."
        )
