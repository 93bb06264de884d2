"""Write a table so that its file is either complete or untouched.

Each file is first written under a hidden name in the same folder, and is renamed only when it is
complete. `all_or_none` puts off those renames, so that several files appear together or not at all.
"""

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

# This maps each finished hidden file to the path whose place it is to take.
_Waiting = dict[Path, Path]
_WAITING: contextvars.ContextVar[_Waiting | None] = contextvars.ContextVar("waiting", default=None)


def check_destination(
    path: Path, *, inputs: Sequence[Source] = (), rows: int = 0, endings: Sequence[str] = _TABLES
) -> None:
    """Raise `TapeError`, before any work is done, for a path that cannot or must not be written.

    `inputs` are the sources that must not be overwritten, `rows` is the number of rows to be
    written, and `endings` are the allowed extensions. The path "-" is standard output.
    """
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
    """Yield a function that appends one part of a table to the file at `path`.

    The table is known to have at least `rows` rows. The other arguments apply only to a workbook.
    It gets the extra `sheets`, as they stand when the block ends, and the number `formats`. It has
    numbers and dates in place of the text that `spelling` shows to be such.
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
            """Keep a part in memory, since a workbook is written in one go at the end."""
            parts.append(part)
            check_destination(path, rows=sum(map(len, parts)))

        if ending in _SEPARATORS:
            append: Append = _text_writer(file, _SEPARATORS[ending])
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
    """Yield a hidden file, which takes the place of `path` once all of it is on the disk."""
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
    """Make the files written within the block appear only at its end, once all are complete.

    A nested block joins the outer one.
    """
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
    """Rename each hidden file to its path, and undo all the renames if one of them fails.

    A rename can fail, for example onto a file that a spreadsheet has open. So if there are several
    files, each one that is to be replaced is first backed up.
    """
    targets = {partial: path.resolve() for partial, path in waiting.items()}
    backups = {x: _hidden_beside(x) for x in targets.values() if x.exists() and len(targets) > 1}
    new = {x for x in targets.values() if not x.exists()}
    try:
        for partial, target in targets.items():
            with _writing(waiting[partial], OSError):
                if target in backups:
                    try:
                        os.link(target, backups[target])
                    except OSError:  # Not every file system has hard links.
                        shutil.copy2(target, backups[target])
                partial.replace(target)
    except BaseException:
        done = [target for partial, target in targets.items() if not os.path.exists(partial)]
        _remove(new.intersection(done))
        for target in backups.keys() & done:
            backups.pop(target).replace(target)
        raise
    finally:
        _remove(backups.values())


def _hidden_beside(path: Path) -> Path:
    """Return a random hidden name in the folder of `path`, for a file that is to be renamed."""
    return path.resolve().with_name(f".psdjax-{secrets.token_hex(8)}.partial")


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.contextmanager
def _writing(path: Path, *faults: type[Exception]) -> Iterator[None]:
    """Turn these exceptions within the block into a one-line `TapeError` that names the file."""
    try:
        yield
    except faults as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise TapeError(f"Cannot write {path}: {cause}.") from None


def _to_output() -> Append:
    """Return a function that writes each part of a table to standard output as CSV."""
    write_csv = _text_writer(sys.stdout.buffer, ",")

    def append(part: pl.DataFrame) -> None:
        try:
            sys.stdout.flush()
            write_csv(part)
            sys.stdout.flush()
        except OSError as error:
            # A broken pipe means that the reader, such as `head`, has all that it wants.
            if "Broken pipe" not in str(error):
                raise TapeError(f"Cannot write to standard output: {error}.") from None

    return append


def _text_writer(file: BinaryIO, separator: str) -> Append:
    """Return a function that appends each part as text, with the header before the first."""
    part_numbers = itertools.count()

    def append(part: pl.DataFrame) -> None:
        cells = pl.DataFrame(
            [column if column.dtype.is_numeric() else as_text(column) for column in part]
        ).with_columns(formulas.escape(pl.col(pl.String)))
        header = pl.DataFrame({"name": part.columns}).select(formulas.escape(pl.col("name")))
        cells.rename(dict(zip(part.columns, header["name"], strict=True))).write_csv(
            file, separator=separator, include_header=not next(part_numbers)
        )

    return append
