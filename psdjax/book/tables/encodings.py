"""Convert the bytes of a text file to UTF-8, whatever encoding they were saved in."""

import codecs
import mmap
import re

import numpy as np

from psdjax.book.tables.problems import TapeError, warn

# These are the byte order marks. UTF-32's come first, since one of them begins with UTF-16's.
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# This matches an accented Latin letter, or a sign such as €, in UTF-8. Such bytes are unlikely to
# stand together in Windows-1252.
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")
# More than five of these control characters in the first 1,000 bytes mean that a file is not text.
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
# Decoding with "surrogateescape" turns each invalid byte into one of these characters.
_UNDECODED = re.compile("[\udc80-\udcff]")
# A file with more invalid bytes than this is not damaged UTF-8, but is in some other encoding.
_MOST_STRAY = 10
# Systems written in C pad a name with NULs. Anywhere else they are damage, and may hide digits.
_PADDING = re.compile(r'(?<!\0)\0{1,255}(?= *[,;\t|"\r\n])|(?<=[^\d.,\0])\0{1,255}\Z')


def as_utf8(raw: bytes | mmap.mmap) -> tuple[bytes | mmap.mmap, str]:
    """Return a file's text in UTF-8, and the name of the encoding that it was in."""
    # As signed bytes, ASCII characters other than NUL are positive. Such a file is returned without
    # a copy, unless it ends with the end-of-file mark of DOS.
    is_ascii = len(raw) and np.frombuffer(raw, np.int8).min() > 0 and raw[-1:] != b"\x1a"
    if is_ascii and len(_CONTROL.findall(raw[:1000])) <= 5:
        return raw, "UTF-8"
    data = raw[:]
    encoding = next((name for mark, name in _MARKED.items() if data.startswith(mark)), None)
    # In UTF-16 with no byte order mark, every other byte of Latin text is zero.
    halves = [data[k:200:2] for k in (0, 1)]
    for order, (low, high) in (("le", halves), ("be", halves[::-1])):
        if not encoding and high.count(0) > 0.8 * len(high) and not low.count(0):
            encoding = f"utf-16-{order}"
    if not encoding and len(_CONTROL.findall(data[:1000])) > 5:
        raise TapeError("it is not text, a workbook or Parquet")
    if not encoding and b"\0" in data:
        data = _without_padding(data.decode("latin-1")).encode("latin-1")
    try:
        text, name = data.decode(encoding or "utf-8"), (encoding or "utf-8").upper()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or error.reason == "unexpected end of data":
            raise TapeError(f"its text is damaged or cut short on line {line}") from None
        text, name = _decoded_leniently(data, line)
    if "\0" in text:
        text = _without_padding(text)
    return text.lstrip("\ufeff").removesuffix("\x1a").encode(), name


def _without_padding(text: str) -> str:
    """Return text without the NULs that pad its cells. Any other NUL raises `TapeError`."""
    cleaned = _PADDING.sub("", text)
    if "\0" in cleaned:
        line = cleaned.count("\n", 0, cleaned.index("\0")) + 1
        raise TapeError(f"it is not text, a workbook or Parquet: line {line} has a NUL byte")
    line = text.count("\n", 0, text.index("\0")) + 1
    warn(f"A file has NUL bytes at the end of a cell, as on line {line}. They are left out.")
    return cleaned


def _decoded_leniently(data: bytes, line: int) -> tuple[str, str]:
    """Return the text and the encoding's name, for bytes that stop being UTF-8 on this line.

    The file is taken either as Windows-1252, or as UTF-8 with a few stray bytes. A wrong choice
    cannot change a number, since no reading of a stray byte is a digit.
    """
    text, western = data.decode("utf-8", "surrogateescape"), data.decode("cp1252", "replace")
    stray = len(_UNDECODED.findall(text))
    # This counts the characters beyond ASCII that are valid UTF-8.
    valid = len(text) - len(text.encode("ascii", "ignore")) - stray
    is_utf8 = data.startswith(codecs.BOM_UTF8) or _UTF8_LETTER.search(data) or valid > 2 * stray
    if not is_utf8 and "\ufffd" not in western:
        warn(
            "A file is not UTF-8, and is read as Windows-1252. Check any accents, as on "
            f"line {line}."
        )
        return western, "Windows-1252"
    if stray > _MOST_STRAY:
        raise TapeError(
            f"it is neither UTF-8 nor Windows-1252, from line {line} on. Save it as UTF-8"
        )
    warn(
        f"A file is UTF-8 but for {'a byte' if stray == 1 else f'{stray} bytes from'} "
        f"{'on ' * (stray == 1)}line {line}, read as Windows-1252. Check the text there."
    )

    def as_western(match: re.Match[str]) -> str:
        return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")

    return _UNDECODED.sub(as_western, text), "UTF-8"
