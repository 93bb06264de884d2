"""Cut a large text file between its rows. With the header on top, each piece reads as a file."""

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
"""Bytes: a few hundred thousand loans."""


class _Piece(NamedTuple):
    start: int
    size: int
    skipped: int  # the lines of the pieces before it


class TextPieces:
    """A file in UTF-8 whose lines end in a line feed."""

    def __init__(self, file: File, schema: Schema, top: bytes, pieces: list[_Piece]) -> None:
        self.file, self.schema, self.top, self.pieces = file, schema, top, pieces
        self._check_unchanged = watching(file)

    @classmethod
    def of(cls, source: Source, schema: Schema, least_lines: int) -> "TextPieces | None":
        """None for any other source, and for a file of no more lines than that."""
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
        """Each that has rows, with the number of its first."""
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
    try:
        return b"\0" not in data and (
            data.isascii() or bool(codecs.getincrementaldecoder("utf-8")().decode(data, is_whole))
        )
    except UnicodeDecodeError:
        return False


def _end_of_last_row(data: bytes) -> int:
    """After the last line feed that is outside quotes; or 0 if there is none."""
    if b'"' not in data:
        return data.rfind(b"\n") + 1
    codes = np.frombuffer(data, np.uint8)
    quotes, feeds = (np.flatnonzero(codes == ord(x)) for x in '"\n')
    outside = feeds[np.searchsorted(quotes, feeds) % 2 == 0]
    return int(outside[-1]) + 1 if len(outside) else 0
