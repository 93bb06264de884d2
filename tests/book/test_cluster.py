import os
import signal

import jax
import polars as pl
import psutil
import pytest

import psdjax as psd
from psdjax.book.execution import cluster, streaming
from psdjax.book.portfolio import run
from psdjax.numerics.runtime import cache_folder

pytestmark = pytest.mark.slow

BOOK = psd.book.synthetic_book(2000)
BOOK[1500, "drift"] = None


@pytest.fixture(scope="module")
def client():
    with cluster.connected("local") as client:
        yield client


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return {x.laddr.ip for one in processes for x in one.net_connections() if x.status == "LISTEN"}


def test_without_a_client_nothing_listens():
    psd.book.price(BOOK, progress=lambda *_: pytest.fail("listening") if listening() else None)
    with pytest.raises(TypeError, match="Dask Client"):
        psd.book.price(BOOK, client=4)


def test_workers_on_loopback_give_what_one_process_does(client):
    assert listening() == {"127.0.0.1"}
    assert len({*client.run(os.getpid).values()} - {os.getpid()}) >= 2
    options = {"scenarios": pl.DataFrame({"scenario": "down", "recovery": -0.8})}
    with pytest.warns(UserWarning, match="in 1,999 loans"):
        found = [
            psd.book.price(BOOK, client=x, **options) for x in (None, client.scheduler.address)
        ]
    assert found[0].equals(found[1])


def test_a_killed_worker_loses_and_repeats_no_loan(client, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "MOST_READ_WHOLE", 100)
    monkeypatch.setattr(run, "rows_at_a_time", lambda: 100)
    BOOK.write_parquet(tmp_path / "tape.parquet")
    pids, killed = client.run(os.getpid), []

    def kill_one(done, _):
        """One that has work, or results that have not been fetched."""
        if done >= 500 and not killed:
            working, held = client.processing(), client.has_what()
            busy = [k for k, tasks in working.items() if tasks or held[k]]
            killed.extend(pids[k] for k in busy[:1])
            os.kill(*killed, signal.SIGKILL)

    out = tmp_path / "out.parquet"
    found = psd.book.summarise(tmp_path / "tape.parquet", out, client=client, progress=kill_one)
    assert killed[0] not in client.run(os.getpid).values()
    assert pl.read_parquet(out).equals(psd.book.price(BOOK))
    assert found.totals.select("loans", "invalid").row(0) == (1999, 1)


def test_a_worker_of_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(psd, "__version__", "0.0")
    with pytest.raises(psd.book.TapeError, match="A worker has psdjax"):
        psd.book.price(BOOK, client=client)


def test_workers_share_the_clients_cache(client, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "_folder", tmp_path)
    psd.book.price(BOOK, client=client)
    assert len([*tmp_path.glob("psdjax_*-program")]) == 1


def test_the_client_keeps_to_the_cpu(client):
    chosen = set()
    psd.book.price(BOOK, client=client, progress=lambda *_: chosen.add(jax.default_device.value))
    assert (chosen, jax.default_device.value) == ({"cpu"}, None)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "ran out of memory"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 GiB"), "ran out of memory"),
        (jax.errors.JaxRuntimeError("INTERNAL: a fault"), "The cluster failed. JaxRuntimeError"),
        (ImportError("psdjax"), "Is psdjax on the scheduler and on every worker"),
    ],
)
def test_a_workers_failure_is_put_down_to_its_cause(client, error, words):
    def fail():
        raise error

    with pytest.raises(psd.book.TapeError, match=words):
        cluster.on_a_worker(fail, client)
