"""The lines of a text file, in the encoding that is marked, given, or plain from its bytes."""

import codecs
import re
import warnings
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's mark, with which it begins
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LINE_END = r"\r\n|\r|\n"
_MEND = (
    "Save the file as UTF-8, or name its code page with encoding= (--encoding), such as cp1252 "
    "(Western), cp1250 (Central European), cp1251 (Cyrillic), gbk, big5, shift_jis or euc_kr."
)
_ACCENTED = "\xc0-\xd6\xd8-\xf6\xf8-\xff\u0152\u0153\u0160\u0161\u017d\u017e"
_PUNCTUATION = "\xa0\xab\xad\xb0\xb2\xb3\xb4\xb5\xb7\xba\xaa\xbb\xd7\u2013\u2014\u2018-\u201e\u2026"
_RARE = f"[^\0-\x7f{_ACCENTED}{_PUNCTUATION}\xa3\u20ac]"
# What another script looks like when it is read as Windows-1252, and Western text does not.
_FOREIGN = re.compile(
    f"\ufffd|[^\0-\x7f]{_RARE}|{_RARE}[^\0-@]"  # a rare symbol that does not stand apart
    f"|[{_ACCENTED}]{{4}}"  # a run of accented letters
    f"|\\b[{_ACCENTED}]{{3}}\\b"  # a whole word of them
    f"|[a-z\xe0-\xff][\xc0-\xd6\xd8-\xde]"  # an accented capital after a small letter
    f"|\xa3[A-Za-z{_ACCENTED}]|[{_ACCENTED}]\xa3"  # a pound sign in a word
    f"|[a-z{_ACCENTED}][\xb2\xb3\xb5][a-z{_ACCENTED}]"
    f"|^[^A-Za-z]*[{_ACCENTED}][^A-Za-z]*$"  # accented letters, and no plain ones
    f"|^[^A-Za-z0-9]*[\xaa-\xbb]{{2}}"
)


class NetworkFileError(ValueError):
    """Names the file, the line and the cause."""


class NetworkFileWarning(UserWarning):
    """Says what was assumed about a file, or left out of it."""


def warn(message: str) -> None:
    """The message names its place in the user's file, so no line of this code is shown."""
    warnings.warn_explicit(message, NetworkFileWarning, "road_network", 0)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("~", "#"))


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """Every line, whatever its end."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise NetworkFileError(f"{path}: {error.strerror}.") from None
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise NetworkFileError(f"{path}, line 1: this is a workbook or an archive. Save it as CSV.")
    text = _decode(path, data, _marked_encoding(data) or encoding or _unmarked_utf_16(data))
    return [line.strip(" \xa0\x1a\ufeff\0") for line in re.split(_LINE_END, text)]


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _unmarked_utf_16(data: bytes) -> str | None:
    """In UTF-16, every digit and separator has a zero byte on the same side."""
    before, after = (data.rstrip(b"\0")[side::2].count(0) for side in (0, 1))
    if max(before, after) <= len(data) // 10:  # a stray zero
        return None
    return "utf-16-be" if before > after else "utf-16-le"


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise NetworkFileError(f"{path}: there is no encoding {encoding!r}. {_MEND}") from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding or "utf-8", "replace")
        where = f"{path}, line {len(re.split(_LINE_END, before))}"
        fault = f"{where}: the byte 0x{data[error.start]:02X} is not {encoding or 'UTF-8'}"
    # Accented Western text hardly ever forms a UTF-8 character by chance.
    if encoding or not data.decode("utf-8", "ignore").isascii():
        raise NetworkFileError(f"{fault}. Correct that character if it is a stray one. {_MEND}")
    text = data.decode("cp1252", "replace")
    cells = [cell.strip() for cell in re.split(r'[,;|"\t\r\n]', text) if not cell.isascii()]
    for cell in filter(_FOREIGN.search, cells):
        raise NetworkFileError(f"{fault}, and {cell!r} is no Western text either. {_MEND}")
    warn(f"{fault}, so the file is read as Windows-1252. If {cells[0]!r} is wrong: {_MEND}")
    return text
