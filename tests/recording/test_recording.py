"""All that reaches a phone is recorded, and nothing of the machine is needed to replay it."""

import asyncio
import base64
import contextlib
import dataclasses
import errno
import math
import typing

import pytest

from epdg_client import EpdgError, InputError, replay
from epdg_client.base.identities import EmergencyNumber, Plmn, SelectionEntry
from epdg_client.config.certificates import load_certificates
from epdg_client.ims.media import amr
from epdg_client.inner.icmp import Echo, build_echo
from epdg_client.inner.ip import ICMP, build_packet
from epdg_client.recording import journal
from epdg_client.recording.pcapng import PcapngWriter
from epdg_client.runtime import system_roots
from epdg_client.runtime.driver import Driver
from epdg_client.sim.usim import CardInfo
from epdg_client.ue import commands as c
from tests.harness import EPOCH, in_virtual_time, world
from tests.replaying.tools import SAMPLE, copy, failure, lines, rewrite, spans


def kinds(folder):
    return {line["type"] for line in lines(folder)}


def test_every_field_of_every_input_is_stored():
    assert {each.cls for each in journal.COMMANDS.values()} == set(typing.get_args(c.Command))
    tables = journal.COMMANDS, journal.QUESTIONS, journal.ANSWERS
    for record in (journal.CARD, *(each for table in tables for each in table.values())):
        cls = record.cls
        names = cls._fields if issubclass(cls, tuple) else [f.name for f in dataclasses.fields(cls)]
        assert list(record.attributes.values()) == list(names), cls


def test_a_real_cards_files_come_back():
    selection = SelectionEntry(Plmn("002", "01"), True), SelectionEntry(None)
    card = CardInfo("001010000000001", 2, (EmergencyNumber("118", 4),), ("a.example",), selection)
    assert journal.CARD.form.load(journal.CARD.form.dump(card)) == card


@in_virtual_time
async def test_the_files_are_private_and_hold_no_card_key_or_path(tmp_path):
    folder = tmp_path / "out"
    async with world() as w:
        options = w.options()
        phone = await w.phone(record=str(folder), state=str(tmp_path / "state"))
        await phone.run(c.Attach())
        await phone.run(c.Configure(phone.settings))
    assert {each.stat().st_mode & 0o777 for each in folder.iterdir()} == {0o600}
    stored = b"".join(each.read_bytes() for each in folder.iterdir())
    for key in map(bytes.fromhex, (options["k"], options["opc"])):
        assert not any(form in stored for form in (key, key.hex().encode(), base64.b64encode(key)))
    assert str(tmp_path).encode() not in stored


@pytest.mark.parametrize("tracing", [True, False])
@in_virtual_time
async def test_every_command_replays_on_a_bad_network(tmp_path, tracing):
    network = {"delay": 0.02, "jitter": 0.01, "loss": 0.1, "duplicate": 0.1, "reorder": 0.1}
    async with world({"network": network}, epdg={"child_rekey": 7}, raw_esp=True) as w:
        settings, seen = w.settings(record=str(tmp_path), linger=30), []
        driver = Driver(
            settings, w.network, on_event=seen.append, tracing=tracing, seed=b"1", epoch=EPOCH
        )
        async with driver:
            for command in (
                *(c.Select(), c.Attach(), c.Ping(w.lab.host6), c.Rekey(), c.Rekey(ike=True)),
                *(c.CheckLiveness(), c.Call("112", 0.3, bytes(range(256)) * 20), c.HangUp()),
                *(c.Hold(25), c.PowerCycle(), c.ChangeCard(w.settings(card=False)), c.Attach()),
            ):
                await driver.run(command)
            driver.submit(c.Hold(math.inf))
    replayed = replay(tmp_path)
    assert replayed["result"] == driver.ue.result()
    assert replayed["result"]["call"]["answered"] and replayed["seconds"] > 25


@in_virtual_time
async def test_a_failed_attach_replays(tmp_path):
    async with world(epdg={"silent": True}) as w:
        with pytest.raises(EpdgError):
            await (await w.phone(record=str(tmp_path))).run(c.Attach())
    assert replay(tmp_path)["result"]["attempts"][0]["outcome"] == "no-response"


@in_virtual_time
async def test_the_memory_at_the_start_is_recorded(tmp_path):
    state, folder = tmp_path / "state", tmp_path / "out"
    for _ in range(2):  # The second run is barred by the first, and replaces its recording.
        async with world(epdg={"regulation": "valid-imsi"}) as w:
            with contextlib.suppress(EpdgError):
                await (await w.phone(False, record=str(folder), state=str(state))).run(c.Attach())
    state.unlink()
    replayed = replay(folder)
    assert (replayed["sent"], replayed["result"]["barred_plmns"]) == (0, ["001-01"])


@in_virtual_time
async def test_failed_sends_and_a_move_replay(tmp_path):
    async with world() as w:
        phone = await w.phone(record=str(tmp_path))
        await phone.run(c.Attach())
        w.network.set_client_addresses([])
        await phone.run(c.Ping(w.lab.host4, 1))
        w.network.set_client_addresses(["192.0.2.77"])
        await phone.run(c.Hold(5))
    assert "unsent" in kinds(tmp_path)
    assert replay(tmp_path)["result"]["tunnel"]["local_address"] == "192.0.2.77"


@in_virtual_time
async def test_packets_of_a_tun_replay(tmp_path):
    async with world() as w:
        phone = await w.phone(record=str(tmp_path))
        ends = (await phone.run(c.Attach())).ip4, w.lab.host4
        await phone.run(c.Share())
        phone.send_packets([build_packet(*ends, ICMP, build_echo(*ends, Echo(False, 9, 1, b"x")))])
        await asyncio.sleep(1)
    assert {"packets", "delivered"} <= kinds(tmp_path)
    assert replay(tmp_path)["complete"]


@in_virtual_time
async def test_the_systems_roots_are_recorded(tmp_path, monkeypatch):
    async with world() as w:
        (tmp_path / "ca.pem").write_bytes(w.lab.ca_pem)
        roots = tuple(load_certificates(str(tmp_path / "ca.pem")))
        monkeypatch.setattr(system_roots, "roots_named", lambda subjects: roots)
        await (await w.phone(False, ca=None, record=str(tmp_path))).run(c.Attach())
    monkeypatch.delattr(system_roots, "roots_named")
    assert replay(tmp_path)["result"]["tunnel"]["trust"] == "certificate"


class _Library:
    """Stands in for opencore-amr. Every frame is empty."""

    def __getattr__(self, name):
        return lambda *_: 13


@in_virtual_time
async def record_call(folder, **options):
    async with world() as w:
        return await (await w.phone(False, record=str(folder), **options)).run(c.Call("112", 0.1))


@pytest.mark.parametrize(("then", "now"), [(_Library(), None), (None, _Library())])
def test_a_call_replays_whether_or_not_amr_is_installed(tmp_path, monkeypatch, then, now):
    monkeypatch.setattr(amr, "library", lambda _: then)
    record_call(tmp_path)
    assert ("amr" in lines(tmp_path)[0]["settings"]["codec"]) == (then is not None)
    monkeypatch.setattr(amr, "library", lambda _: now)
    assert replay(tmp_path)["result"]["call"]["codec"] == "pcmu"


@pytest.mark.parametrize(("codec", "package"), [("amr", "amrnb0"), ("amr-wb", "libvo-amrwbenc0")])
def test_a_call_in_amr_asks_for_the_library(tmp_path, monkeypatch, codec, package):
    monkeypatch.setattr(amr, "library", lambda _: _Library())
    assert record_call(tmp_path, codec=codec).codec == codec
    monkeypatch.setattr(amr, "library", lambda _: None)
    with pytest.raises(InputError, match=package):
        replay(tmp_path)


@in_virtual_time
async def test_a_full_disk_spares_the_tunnel_and_what_was_written(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        async with world() as w:
            phone = await w.phone(record=str(tmp_path))
            await phone.run(c.Attach())
            monkeypatch.setattr(PcapngWriter, "write", full)
            received = (await phone.run(c.Ping(w.lab.host4))).received
    assert received == 3
    with pytest.warns(UserWarning, match="no end"):
        assert replay(tmp_path)["result"]["tunnel"]["ip4"]


@pytest.mark.parametrize("count", [1, 20])
def test_a_journal_that_was_cut_after_the_run_is_damaged(tmp_path, count):
    folder = copy(SAMPLE, tmp_path)
    rewrite(folder, lines(folder)[:count])
    error = failure(folder)
    assert error.code == "recording-damaged"
    assert "the journal was cut short" in error.message


@in_virtual_time
async def test_a_phone_that_did_nothing_proves_nothing(tmp_path):
    async with world() as w:
        await w.phone(record=str(tmp_path))
    assert failure(tmp_path).code == "nothing-compared"


def test_a_killed_run_replays_up_to_any_cut(tmp_path):
    folder = copy(SAMPLE, tmp_path)
    whole, journal_lines = (folder / "journal.jsonl").read_bytes(), lines(folder)
    capture, starts = (folder / "capture.pcapng").read_bytes(), spans(folder)
    for count in range(1, len(journal_lines)):
        kept = journal_lines[:count]
        frames = sum("frame" in line for line in kept)
        rewrite(folder, kept)
        # The worst that a kill or a full disk leaves: one frame more, and a torn one.
        torn = starts.get(frames + 2)
        (folder / "capture.pcapng").write_bytes(capture[: torn.start if torn else None])
        if any(line["type"] == "sent" for line in kept):
            with pytest.warns(UserWarning, match="no end"):
                assert replay(folder)["frames"] == frames
        else:
            assert failure(folder).code == "nothing-compared"
    (folder / "journal.jsonl").write_bytes(whole[:-20])
    with pytest.warns(UserWarning, match="no end"):
        assert not replay(folder)["complete"]
