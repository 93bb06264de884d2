"""Cut a large text file into pieces between its rows, so that it can be read piece by piece.

With the file's header put on top of it, each piece reads as a file of its own.
"""

import codecs
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psdjax.book.tables import layout
from psdjax.book.tables.headers import Schema
from psdjax.book.tables.layout import Page
from psdjax.book.tables.sources import File, Source, reading, watching
from psdjax.book.tables.text import HEAD, lines_to_header, read_text

PIECE = 2**25
"""The most bytes in one piece, which is enough for a few hundred thousand loans."""


class _Piece(NamedTuple):
    """The place of one piece in its file. `start` and `size` are in bytes."""

    start: int
    size: int
    skipped: int  # The number of lines in the pieces before this one.


class TextPieces:
    """A text file that can be read in pieces: it is in UTF-8, and its lines end in a line feed.

    `top` holds the file's bytes up to its first row of data, and so includes the header.
    """

    def __init__(self, file: File, schema: Schema, top: bytes, pieces: list[_Piece]) -> None:
        self.file, self.schema, self.top, self.pieces = file, schema, top, pieces
        self._check_unchanged = watching(file)

    @classmethod
    def of(cls, source: Source, schema: Schema, least_lines: int) -> "TextPieces | None":
        """Return the pieces of a text file that has more than `least_lines` lines below its first.

        The result is None for a shorter file, and for any source that cannot be read in pieces.
        """
        if (
            not isinstance(source, File)
            or source.sheet is not None
            or not os.path.isfile(source.path)
        ):
            return None
        with reading(source), source.path.open("rb") as file:
            head = file.read(HEAD)
            if os.path.getsize(source.path) <= 2 * least_lines or not _is_utf8(
                head, is_whole=False
            ):
                return None
            file.seek(0)
            if sum(x.count(b"\n") for x in iter(lambda: file.read(HEAD), b"")) <= least_lines + 1:
                return None
            if (above := lines_to_header(head.decode("utf-8-sig", "ignore"), schema)) is None:
                return None
            top = b"".join(head.splitlines(keepends=True)[:above])
            pieces, start, lines = [], len(top), 0
            while file.seek(start) and (data := file.read(PIECE)):
                size = len(data) if len(data) < PIECE else _end_of_last_row(data)
                if not size or not _is_utf8(data[:size], is_whole=True):
                    return None
                pieces.append(_Piece(start, size, lines))
                start, lines = start + size, lines + data.count(b"\n", 0, size)
            return cls(source, schema, top, pieces)

    def pages(self) -> Iterator[tuple[Page, int]]:
        """Yield each piece that has rows as a page, with the number of its first row."""
        first_row = 1
        for piece in self.pieces:
            with reading(self.file), self.file.path.open("rb") as file:
                file.seek(piece.start)
                data = self.top + file.read(piece.size)
                self._check_unchanged()
                page = read_text(data, self.schema, skipped=piece.skipped)
                page = layout.without_extras(page, self.schema, has_foot=piece is self.pieces[-1])
                layout.check_cells(page.table, first_row)
            if page.table.height:
                yield page, first_row
            first_row += page.table.height


def _is_utf8(data: bytes, is_whole: bool) -> bool:
    """Return whether bytes are UTF-8 with no NUL. Unless `is_whole`, they may end mid-character."""
    try:
        return b"\0" not in data and (
            data.isascii() or bool(codecs.getincrementaldecoder("utf-8")().decode(data, is_whole))
        )
    except UnicodeDecodeError:
        return False


def _end_of_last_row(data: bytes) -> int:
    """Return the index just after the last line feed outside quotes, or 0 if there is none."""
    if b'"' not in data:
        return data.rfind(b"\n") + 1
    codes = np.frombuffer(data, np.uint8)
    quotes, feeds = (np.flatnonzero(codes == ord(x)) for x in '"\n')
    # A line feed is outside quotes if an even number of quotes comes before it.
    outside = feeds[np.searchsorted(quotes, feeds) % 2 == 0]
    return int(outside[-1]) + 1 if len(outside) else 0
