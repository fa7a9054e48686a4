"""A load run on several cores. The parent only counts; each worker has a share of the phones."""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from epdg_client.base.errors import EpdgError
from epdg_client.loadtest.engine import Engine, as_error
from epdg_client.loadtest.events import Broke, Event
from epdg_client.loadtest.garbage import Collector
from epdg_client.loadtest.pacing import TimedSelector, run_share
from epdg_client.loadtest.plan import Plan
from epdg_client.loadtest.sockets import check_descriptors, raise_descriptor_limit
from epdg_client.loadtest.tally import Tally
from epdg_client.runtime.cores import SIGNALS, handling_signals
from epdg_client.runtime.system_network import SystemNetwork

REPORT_INTERVAL = 0.1
HEAD_START = 0.05  # For the workers to make their loops.


def run_load(plan: Plan, on_progress: Callable[[Tally], object]) -> Tally:
    """Run an aimed plan. The first signal makes all detach; the second ends the workers."""
    check_descriptors(plan, raise_descriptor_limit())
    workers: dict[Connection, BaseProcess] = {}
    with _counting_signals() as signals:
        try:
            _fork(plan, workers)
            tally = Tally(plan, time.monotonic() + HEAD_START)
            _send(workers, tally.start)
            while workers:
                if not tally.stopping and (signals or tally.broken):
                    tally.stopping = True
                    _send(workers, None)
                if len(signals) > 1:
                    tally.add(Broke(EpdgError("interrupted", "The detaching was interrupted.")))
                    for process in workers.values():
                        process.kill()
                _collect(workers, tally)
                on_progress(tally)
        finally:
            for pipe in workers:  # To a worker, that too means stop.
                pipe.close()
            for process in workers.values():
                process.join()
    return tally


@contextlib.contextmanager
def _counting_signals() -> Iterator[list[int]]:
    """Repeats within a moment count once: `timeout` signals both its child and the group."""
    received: list[int] = []
    last = -1.0

    def count(number: int) -> None:
        nonlocal last
        if time.monotonic() - last > 0.5 and not (received and number == signal.SIGHUP):
            received.append(number)
            last = time.monotonic()

    with handling_signals(count):
        yield received


def _fork(plan: Plan, workers: dict[Connection, BaseProcess]) -> None:
    context = multiprocessing.get_context("fork")  # So the keys stay in memory.
    try:
        for number in range(plan.workers):
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(plan, number, theirs, [*workers, ours]))
            with theirs:
                process.start()
            workers[ours] = process
    except OSError as error:
        message = f"Worker {len(workers) + 1} cannot be started: {error.strerror}."
        raise EpdgError("worker-died", message, "Use fewer --workers.") from None


def _send(workers: dict[Connection, BaseProcess], order: float | None) -> None:
    for pipe in workers:
        with contextlib.suppress(OSError):
            pipe.send(order)


def _collect(workers: dict[Connection, BaseProcess], tally: Tally) -> None:
    ready = wait(list(workers), REPORT_INTERVAL)
    for pipe in [each for each in workers if each in ready]:
        try:
            events = pipe.recv()
        except (EOFError, OSError):
            pipe.close()
            process = workers.pop(pipe)
            process.join()
            events = [Broke(_died(process.exitcode))] if process.exitcode else []
        for event in events:
            tally.add(event)


def _died(status: int) -> EpdgError:
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    hint = "The ePDG keeps that worker's tunnels until its liveness checks fail."
    return EpdgError("worker-died", f"A worker {how}.", hint)


def _work(plan: Plan, number: int, pipe: Connection, parents_ends: list[Connection]) -> None:
    for end in parents_ends:  # Else the parent's death would not close them.
        end.close()
    os.setsid()  # What kills the parent's whole group leaves the workers to detach.
    try:
        start = pipe.recv()
    except (EOFError, OSError):
        return
    selector = TimedSelector()
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner:
        runner.run(_serve(plan, number, pipe, start, lambda: selector.idle))
    os._exit(0)  # Forked from a thread of a pool, Python's own exit would join that very thread.


async def _serve(
    plan: Plan, number: int, pipe: Connection, start: float, idle: Callable[[], float]
) -> None:
    loop = asyncio.get_running_loop()
    batch: list[Event] = []
    engine = Engine(plan, SystemNetwork(), batch.append)

    def on_order() -> None:  # All that the parent can still do is say stop, or die.
        loop.remove_reader(pipe.fileno())
        engine.stop()

    def on_signal() -> None:
        batch.append(Broke(EpdgError("interrupted", "A worker was interrupted.")))
        engine.stop()

    def flush() -> None:
        with contextlib.suppress(OSError):
            pipe.send(batch)
        batch.clear()

    loop.add_reader(pipe.fileno(), on_order)
    for each in SIGNALS:
        loop.add_signal_handler(each, on_signal)
    collector = Collector(loop.time())
    share = loop.create_task(run_share(engine, number, start, idle))
    while not share.done():
        await asyncio.wait([share], timeout=REPORT_INTERVAL)
        flush()
        if not engine.stopping.is_set():
            collector.consider(loop.time(), on=engine.on, ended=engine.started - engine.on)
    if fault := share.exception():
        batch.append(Broke(as_error(fault)))
        engine.stop()
        await engine.drain()
    flush()
    with contextlib.suppress(OSError, EOFError):  # Closing on unread data would reset the pipe.
        while pipe.poll():
            pipe.recv()
