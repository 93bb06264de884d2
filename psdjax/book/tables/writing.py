"""Write a table so that its file is either complete or untouched."""

import contextlib
import contextvars
import itertools
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import polars as pl

from psdjax.book.tables import formulas
from psdjax.book.tables.layout import OWN_SHEET, SHEET_ROWS
from psdjax.book.tables.parquet import parquet_sink
from psdjax.book.tables.problems import TapeError, as_text, one_of
from psdjax.book.tables.sheets import Sheet
from psdjax.book.tables.sources import File, Source, located
from psdjax.book.tables.typed_cells import Spelling

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
PAGES = (".html", ".htm")
_TABLES = (*_SEPARATORS, ".xlsx", ".parquet")

Append = Callable[[pl.DataFrame], None]

_Waiting = dict[Path, Path]  # each hidden file, and the path whose place it is to take
_WAITING: contextvars.ContextVar[_Waiting | None] = contextvars.ContextVar("waiting", default=None)


def check_destination(
    path: Path, *, inputs: Sequence[Source] = (), rows: int = 0, endings: Sequence[str] = _TABLES
) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    if str(path) == "-" and ".csv" in endings:
        return
    if path.suffix.lower() not in endings:
        raise TapeError(f"Cannot write {path}: its name must end in {one_of(endings)}.")
    if path.suffix.lower() == ".xlsx" and rows > SHEET_ROWS:
        limit = f"a sheet holds {SHEET_ROWS:,} rows, and there are {rows:,}"
        raise TapeError(f"Cannot write {path}: {limit}. Use CSV or Parquet.")
    if not os.path.isdir(path.parent):
        raise TapeError(f"Cannot write {path}: there is no folder {path.parent}.")
    if not os.access(folder := Path(os.path.realpath(path)).parent, os.W_OK):
        raise TapeError(f"Cannot write {path}: no file can be made in the folder {folder}.")
    if os.path.exists(path):
        if not path.is_file():
            raise TapeError(f"Cannot write {path}: it is not an ordinary file.")
        files = [file.path for file in map(located, inputs) if isinstance(file, File)]
        if any(os.path.exists(file) and path.samefile(file) for file in files):
            raise TapeError(f"Cannot write {path}: it is the input. Choose another name.")


@contextlib.contextmanager
def appending(
    path: str | os.PathLike[str],
    rows: int,
    sheets: Mapping[str, Sheet],
    formats: Callable[[list[str]], Mapping[str, str]],
    spelling: Spelling,
) -> Iterator[Append]:
    """Write a table that comes in parts, and has at least so many rows.

    Only a workbook gets the other `sheets`, as they stand at the end, and the number `formats`.
    It has numbers and dates in place of the text that `spelling` shows to be such.
    """
    path = Path(path).expanduser()
    check_destination(path, rows=rows)
    ending = path.suffix.lower()
    if str(path) == "-":
        yield _to_output()
        return
    with replacing(path) as file, contextlib.ExitStack() as stack:
        parts: list[pl.DataFrame] = []

        def keep(part: pl.DataFrame) -> None:
            parts.append(part)
            check_destination(path, rows=sum(map(len, parts)))

        if ending in _SEPARATORS:
            append: Append = _as_text(file, _SEPARATORS[ending])
        else:
            append = keep if ending == ".xlsx" else stack.enter_context(parquet_sink(file))
        yield _writing(path, pl.exceptions.PolarsError)(append)
        with _writing(path, TapeError, pl.exceptions.PolarsError):
            stack.close()
            if ending == ".xlsx":
                from psdjax.book.tables import workbook_writing  # openpyxl is slow to import

                tables = {OWN_SHEET: pl.concat(parts), **sheets}
                workbook_writing.write_workbook(tables, file, formats, spelling)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A hidden file, which takes the place of `path` once all of it is on the disk."""
    with all_or_none() as waiting:
        partial = _hidden_beside(path)
        try:
            with _writing(path, OSError), partial.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            waiting[partial] = path
        finally:
            _remove({partial} - waiting.keys())


@contextlib.contextmanager
def all_or_none() -> Iterator[_Waiting]:
    """The files that are written within this appear only at its end, once every one is whole."""
    if (waiting := _WAITING.get()) is not None:
        yield waiting
        return
    waiting = {}
    token = _WAITING.set(waiting)
    try:
        yield waiting
        _put_in_place(waiting)
    finally:
        _WAITING.reset(token)
        _remove(waiting)


def _put_in_place(waiting: _Waiting) -> None:
    """Even a rename can fail, as onto a file that a spreadsheet has open. Then all are undone."""
    targets = {partial: path.resolve() for partial, path in waiting.items()}
    spares = {x: _hidden_beside(x) for x in targets.values() if x.exists() and len(targets) > 1}
    new = {x for x in targets.values() if not x.exists()}
    try:
        for partial, target in targets.items():
            with _writing(waiting[partial], OSError):
                if target in spares:
                    try:
                        os.link(target, spares[target])
                    except OSError:  # not every file system has links
                        shutil.copy2(target, spares[target])
                partial.replace(target)
    except BaseException:
        done = [target for partial, target in targets.items() if not os.path.exists(partial)]
        _remove(new.intersection(done))
        for target in spares.keys() & done:
            spares.pop(target).replace(target)
        raise
    finally:
        _remove(spares.values())


def _hidden_beside(path: Path) -> Path:
    return path.resolve().with_name(f".psdjax-{secrets.token_hex(8)}.partial")


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.contextmanager
def _writing(path: Path, *faults: type[Exception]) -> Iterator[None]:
    """These faults are told in one line, with the file's name."""
    try:
        yield
    except faults as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise TapeError(f"Cannot write {path}: {cause}.") from None


def _to_output() -> Append:
    write_csv = _as_text(sys.stdout.buffer, ",")

    def append(part: pl.DataFrame) -> None:
        try:
            sys.stdout.flush()
            write_csv(part)
            sys.stdout.flush()
        except OSError as error:
            if "Broken pipe" not in str(error):  # the reader, such as head, has all that it wants
                raise TapeError(f"Cannot write to standard output: {error}.") from None

    return append


def _as_text(file: BinaryIO, separator: str) -> Append:
    places = itertools.count()

    def append(part: pl.DataFrame) -> None:
        cells = pl.DataFrame(
            [column if column.dtype.is_numeric() else as_text(column) for column in part]
        ).with_columns(formulas.escape(pl.col(pl.String)))
        header = pl.DataFrame({"name": part.columns}).select(formulas.escape(pl.col("name")))
        cells.rename(dict(zip(part.columns, header["name"], strict=True))).write_csv(
            file, separator=separator, include_header=not next(places)
        )

    return append
