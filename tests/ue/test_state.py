"""The state file: a phone that stays switched on between runs."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from epdg_client.base.identities import Plmn
from epdg_client.ike.wire.payloads import IdI
from epdg_client.runtime.state_file import StateFile
from epdg_client.ue.commands import Attach, Detach
from epdg_client.ue.memory import Bar
from tests.cli.run import run_json
from tests.harness import in_virtual_time, world
from tests.ue.wire import fails, first_requests

SAMPLE = Path(__file__).with_name("state-v1.json")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "phone.json"


@in_virtual_time
async def test_a_bar_outlives_the_run_and_a_new_card_lifts_it(path):
    async with world(epdg={"regulation": "valid-imsi"}) as w:
        for code in ("imei-not-accepted", "barred"):
            with fails(code):
                await (await w.phone(card=False, state=path)).run(Attach())
        assert w.epdg.datagrams == 2
        assert await (await w.phone(state=path)).run(Attach())
    assert json.loads(path.read_text())["bars"] == []


@in_virtual_time
async def test_the_sqn_and_the_temporary_identities_are_kept(path):
    async with world(epdg={"aka": {"pseudonyms": True, "fast_reauth": True}}) as w:
        for run in range(3):
            phone = await w.phone(state=path)
            await phone.run(Attach("ims"))
            await phone.run(Detach())
            if run == 1:
                store = StateFile(path)
                memory, sqns = store.load()
                memory.power_cycle()
                store.save(memory, sqns)
        assert [m.need(IdI).data[:1] for m in first_requests(w.epdg)] == [b"0", b"4", b"2"]
    assert path.stat().st_mode & 0o777 == 0o600
    async with world() as w:  # This network's SQN starts again, so the card is ahead.
        await (await w.phone(state=path)).run(Attach())
        assert any("Synchronization-Failure" in each.summary for each in w.epdg.messages)
    assert w.lab.card()["k"] not in path.read_text()


def test_runs_that_share_a_file_lose_nothing(path):
    def run(number):
        store = StateFile(path)
        memory, sqns = store.load()
        memory.add(Bar("IMEI_NOT_ACCEPTED", True, True, Plmn("002", f"{number:02}")))
        store.save(memory, sqns | {"001010000000001": number})

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(run, range(24)))
    memory, sqns = StateFile(path).load()
    assert (len(memory.bars), sqns) == (24, {"001010000000001": 23})
    assert [each.name for each in path.parent.iterdir()] == [path.name]


def test_a_run_does_not_bring_back_what_a_power_cycle_lifted_meanwhile(path):
    shutil.copy(SAMPLE, path)
    store = StateFile(path)
    loaded = store.load()
    run_json("state", path, "--power-cycle")
    store.save(*loaded)
    assert StateFile(path).load()[0].bars == []


def test_version_1_opens_whole(path):
    shutil.copy(SAMPLE, path)
    store = StateFile(path)
    store.save(*store.load())
    assert json.loads(path.read_text()) == json.loads(SAMPLE.read_text())
    status, shown = run_json("state", path)
    assert (status, shown["barred_plmns"], shown["sqn"]) == (0, ["002-02"], 96)
    assert "0001020304" not in json.dumps(shown)


@pytest.mark.parametrize(
    ("flags", "barred", "imsi"),
    [
        (["--power-cycle"], [], "001010000000001"),
        (["--insert-card", "001010000000002"], [], "001010000000002"),
        (["--insert-card", "001010000000001"], [], "001010000000001"),
        (["--remove-card"], ["002-02"], None),
    ],
)
def test_the_state_command_applies_a_reset(path, flags, barred, imsi):
    shutil.copy(SAMPLE, path)
    run_json("state", path, *flags)
    _, shown = run_json("state", "--state", path)
    assert (shown["barred_plmns"], shown["imsi"], len(shown["bars"])) == (barred, imsi, len(barred))


def _changed(**fields):
    return json.dumps(json.loads(SAMPLE.read_text()) | fields).encode()


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (SAMPLE.read_bytes()[:200], "state-damaged"),
        (b"\xff\x00\x01" * 9, "state-damaged"),
        (b"[" * 100_000, "state-damaged"),
        (b'{"name": "some other program"}', "state-damaged"),
        (_changed(bars=[{}]), "state-damaged"),
        (_changed(bars=[7]), "state-damaged"),
        (_changed(sqn={"1": "x"}), "state-damaged"),
        (_changed(aka={"pseudonym": 1}), "state-damaged"),
        (_changed(only_family={"": []}), "state-damaged"),
        (_changed(version=3), "newer-format"),
    ],
    ids=range(10),
)
def test_a_damaged_file_is_reported_and_left_alone(path, content, code):
    path.write_bytes(content)
    attach = ["attach", "--imei", "490154203237518", "--epdg", "127.0.0.1", "--state", path]
    for arguments in (attach, ["state", path, "--power-cycle"]):
        status, result = run_json(*arguments)
        assert (status, result["error"]["code"]) == (2, code)
        assert path.read_bytes() == content
