"""Write one Parquet file from a table that comes in parts."""

import contextlib
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO

import polars as pl
from polars.io.plugins import register_io_source

# This level of zstd takes a third less work than the default, and gives 2% more bytes.
_COMPRESSION_LEVEL = 1


@contextlib.contextmanager
def parquet_sink(file: BinaryIO) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Yield a function that appends one part of a table to a Parquet file.

    polars writes each part on other threads while the caller makes the next. The parts reach it
    through a queue that holds one at a time, and None in the queue marks the end.
    """
    waiting: queue.Queue[pl.DataFrame | None] = queue.Queue(1)
    writer: Future[None] | None = None

    def parts(*_: Any) -> Iterator[pl.DataFrame]:
        while (part := waiting.get()) is not None:
            yield part

    def put(part: pl.DataFrame | None) -> None:
        """Queue a part, but stop waiting for room if the writer has failed or finished."""
        while writer is not None and not writer.done():
            with contextlib.suppress(queue.Full):
                return waiting.put(part, timeout=0.1)

    def append(part: pl.DataFrame) -> None:
        nonlocal writer
        if writer is None:
            table = register_io_source(parts, schema=part.schema, validate_schema=True)
            writer = pool.submit(table.sink_parquet, file, compression_level=_COMPRESSION_LEVEL)
        put(part)
        if writer.done():
            writer.result()

    with ThreadPoolExecutor(1) as pool:
        try:
            yield append
            put(None)
            if writer is not None:
                writer.result()
        finally:
            # After a failure on either side, polars may still be waiting for a part.
            with contextlib.suppress(queue.Empty):
                waiting.get_nowait()
            waiting.put(None)
