import gc

import pytest

from epdg_client.base.context import Context, Question
from epdg_client.base.errors import EpdgError
from epdg_client.base.tasks import Future, Signal, first


@pytest.fixture
def ctx():
    return Context(b"seed", 0.0)


def test_a_task_goes_on_inside_the_call_that_ends_its_wait(ctx):
    seen = []

    async def steps():
        seen.append("started")
        seen.append(await ctx.ask(Question()))
        await ctx.sleep(2)
        return ctx.now

    task = ctx.start(steps())
    assert seen == ["started"]
    ctx.answer(ctx.drain()[0].id, "answered")
    assert (seen, ctx.deadline(), task.done) == (["started", "answered"], 2, False)
    ctx.advance(2)
    assert task.result() == 2


def test_cancelling_unwinds_the_tasks_and_timers_beneath(ctx):
    left = []

    async def wait(name, work):
        try:
            await work
        finally:
            left.append(name)

    outer = ctx.start(wait("outer", ctx.start(wait("inner", ctx.sleep(5)))))
    outer.cancel(EpdgError("interrupted", "Stopped."))
    assert (left, ctx.deadline()) == (["inner", "outer"], None)
    with pytest.raises(EpdgError, match="Stopped"):
        outer.result()


def test_a_task_that_cancels_itself_ends_at_its_next_wait(ctx):
    seen = []

    async def steps():
        await ctx.sleep(1)
        task.cancel()
        seen.append("before")
        await ctx.sleep(1)
        seen.append("after")

    task = ctx.start(steps())
    ctx.advance(1)
    assert (seen, task.done, ctx.deadline()) == (["before"], True, None)


@pytest.mark.parametrize(("takes", "outcome"), [(1, "done"), (3, "late")])
def test_within_leaves_no_timer_behind(ctx, takes, outcome):
    async def steps():
        try:
            await ctx.within(2, ctx.sleep(takes))
        except TimeoutError:
            return "late"
        return "done"

    task = ctx.start(steps())
    ctx.advance(min(takes, 2))
    assert (task.result(), ctx.deadline()) == (outcome, None)


def test_first_cancels_nothing_and_leaves_no_waiter(ctx):
    slow, quick = ctx.sleep(9), Future()
    race = first(slow, quick)
    quick.set(1)
    quick.set(2)
    assert (race.result(), quick.result(), ctx.deadline(), slow._waiters) == (quick, 1, 9, [])


def test_our_errors_are_results_and_bugs_escape(ctx):
    async def fail(error):
        await ctx.sleep(1)
        raise error

    task = ctx.start(fail(EpdgError("refused", "No.")))
    ctx.advance(1)
    with pytest.raises(EpdgError):
        task.result()
    ctx.start(fail(KeyError()))
    with pytest.raises(KeyError):
        ctx.advance(2)


def test_a_signal_wakes_only_when_the_condition_holds(ctx):
    signal, items = Signal(), []
    task = ctx.start(signal.until(lambda: len(items) == 2))
    for done in (False, True):
        items.append(0)
        signal.notify()
        assert task.done is done


def test_the_collector_never_runs_a_clean_up(ctx):
    async def forgotten():
        try:
            await Future()
        finally:
            ctx.emit("clean-up")

    ctx.start(forgotten())
    gc.collect()
    assert ctx.drain() == []


def test_a_task_that_is_collected_with_its_context_wakes_nobody():
    async def race(ctx):
        with ctx.sleep(1) as timeout:
            timeout._watch(lambda: woken.append(True))
            await first(timeout)

    ctx, woken = Context(b"seed", 0.0), []
    ctx.start(race(ctx))
    del ctx
    gc.collect()
    assert not woken
