"""Doing numbered jobs on several cores, with the results in their order."""

import contextlib
import gc
import io
import multiprocessing
import pickle
from collections.abc import Callable, Generator, Iterable, Mapping
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TypeVar

from epdg_client.base.errors import EpdgError

T = TypeVar("T")

AHEAD = 2  # Jobs that a worker holds, so that it never waits for the next.


def in_order(
    work: Callable[[int], T], count: int, workers: int, shared: Iterable[object] = ()
) -> Generator[T, None, None]:
    """Yield `work(0)` to `work(count - 1)`. Closing this sends the workers SIGTERM.

    Where a result holds one of `shared`, it comes back as that very object and not as a copy.
    """
    known = {id(each): each for each in shared}  # A fork keeps every address.

    class Reader(pickle.Unpickler):
        def persistent_load(self, address: int) -> object:
            return known[address]

    jobs, done = iter(range(count)), dict[int, T]()
    pool: dict[Connection, BaseProcess] = {}
    try:
        _fork(pool, workers, work, known)
        for pipe, job in zip(list(pool) * AHEAD, jobs, strict=False):
            pipe.send(job)
        for wanted in range(count):
            while wanted not in done:
                ready = wait(list(pool))
                for pipe in (each for each in pool if each in ready):
                    job, done[job] = Reader(io.BytesIO(pipe.recv_bytes())).load()
                    if (following := next(jobs, None)) is not None:
                        pipe.send(following)
            if isinstance(result := done.pop(wanted), Exception):
                raise result
            yield result
    except (EOFError, OSError):
        message = "A worker could not start, was killed or ran out of memory."
        raise EpdgError("worker-died", message, "Use fewer --workers.") from None
    finally:
        for pipe, process in pool.items():
            pipe.close()
            process.terminate()
        for process in pool.values():
            process.join()


def _fork(
    pool: dict[Connection, BaseProcess],
    workers: int,
    work: Callable[[int], object],
    known: Mapping[int, object],
) -> None:
    context = multiprocessing.get_context("fork")  # So the keys stay in memory.
    for _ in range(workers):
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(work, known, theirs, [*pool, ours]))
        with theirs:
            process.start()
        pool[ours] = process


def _serve(
    work: Callable[[int], object],
    known: Mapping[int, object],
    pipe: Connection,
    inherited: list[Connection],
) -> None:
    class Writer(pickle.Pickler):
        def persistent_id(self, each: object) -> int | None:
            return id(each) if id(each) in known else None

    gc.freeze()  # Or the collector would copy every page of the parent.
    for each in inherited:  # Else a killed parent would not show as the end of the pipe.
        each.close()
    with contextlib.suppress(EOFError, OSError):
        while True:
            job, data = pipe.recv(), io.BytesIO()
            try:
                Writer(data).dump((job, work(job)))
            except Exception as fault:  # The parent reports it, in its turn.
                data = io.BytesIO(pickle.dumps((job, fault)))
            pipe.send_bytes(data.getvalue())
