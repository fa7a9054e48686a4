"""The hook that edits outgoing messages."""

import json
import re
from pathlib import Path

import pytest
from scapy.contrib.ikev2 import IKEv2_CP, IKEv2_IDi, IKEv2_Notify

from epdg_client import AsyncPhone, EpdgError, InputError, replay
from epdg_client.capture.decode import read_sessions
from epdg_client.ike.wire import payloads as p
from epdg_client.library.editing import message_hook
from tests.harness import in_virtual_time, world

ROOT = Path(__file__).parents[2]


def phone_in(w, on_send, **options):
    phone = AsyncPhone(**w.options(**options), on_send=on_send)
    phone._network = lambda: w.network
    return phone


def sent(folder):
    (session,) = (each for each in read_sessions(folder / "capture.pcapng", None) if each.idi)
    return ([each for each in kind if each.from_ue] for kind in (session.ike, session.sip))


@in_virtual_time
async def test_the_example_of_the_manual_records_and_replays(tmp_path):
    names = {}
    exec((ROOT / "docs/profiles.md").read_text().split("```python")[1].split("```")[0], names)
    async with world() as w, phone_in(w, names["on_send"], record=tmp_path) as phone:
        assert (await phone.call(duration=0.1))["answered"]
    ike, sip = sent(tmp_path)
    assert {each.message.header.exchange for each in ike} == {34, 35}  # No Delete.
    assert {each.message.payloads[-1] for each in ike} == {p.VendorId(b"test")}
    assert {each.message.get("Max-Forwards") for each in sip} == {"1"}
    assert replay(tmp_path)["complete"]

    journal = tmp_path / "journal.jsonl"  # A change of ours is not hidden behind the hook's.
    lines = [json.loads(line) for line in journal.read_text().splitlines()]
    next(line for line in lines if line["type"] == "edited")["crc"] ^= 1
    journal.write_text("".join(json.dumps(line) + "\n" for line in lines))
    with pytest.raises(EpdgError, match="message before the hook"):
        replay(tmp_path)


@in_virtual_time
async def test_lengths_follow_an_edit_and_auth_covers_it(tmp_path):
    def on_send(message):
        if isinstance(message, str):
            return message.replace("\r\ns=-", "\r\ns=a longer name")
        if IKEv2_IDi in message:
            message[IKEv2_IDi].ID = message[IKEv2_IDi].ID.replace(b"@sos.", b"@")
            message[IKEv2_CP].attributes[-1].value = b"\0\0\0\x3c"
            message[IKEv2_Notify].underlayer.remove_payload()
        return None

    async with world() as w, phone_in(w, on_send, record=tmp_path) as phone:
        assert (await phone.call(duration=0.1))["answered"]
    ike, sip = sent(tmp_path)
    auth = ike[1].message
    assert b"@nai." in auth.need(p.IdI).data and not auth.all(p.Notify)
    assert auth.need(p.Config).attributes[-1] == (24, b"\0\0\0\x3c")
    invite = next(each.message for each in sip if each.message.method == "INVITE")
    assert b"s=a longer name" in invite.body and invite.body.endswith(b"\r\n")


@in_virtual_time
async def test_a_dropped_message_is_shown_again(tmp_path):
    seen = set()

    def drop_the_first_copy(message):
        key = message if isinstance(message, str) else bytes(message)
        known = key in seen or (isinstance(key, str) and not key.startswith("INVITE"))
        seen.add(key)
        assert isinstance(key, str) or message.length is None
        return known

    async with (
        world(epdg={"liveness": 1}) as w,
        phone_in(w, drop_the_first_copy, record=tmp_path, sip_transport="udp") as phone,
    ):
        await phone.attach()
        assert w.now >= 4 * 0.4
        await phone.hold(2.5)
        assert (
            await phone.call(
                duration=0.1,
            )
        )["answered"]
    answers = [each for each in next(sent(tmp_path)) if each.message.header.response]
    assert answers and replay(tmp_path)["complete"]


@pytest.mark.parametrize(
    ("on_send", "kind", "said"),
    [
        (lambda _: 1 / 0, ZeroDivisionError, "zero"),
        (lambda _: "text", InputError, "gave a str"),
        (lambda _: b"", InputError, "0 octets"),
    ],
)
@in_virtual_time
async def test_a_fault_of_the_hook_reaches_the_caller(tmp_path, on_send, kind, said):
    async with world() as w:
        with pytest.raises(kind, match=said):
            async with phone_in(w, on_send, record=tmp_path) as phone:
                await phone.attach()
        assert not w.epdg.tunnels
    assert replay(tmp_path)["sent"] == 0


def test_what_is_no_plain_function_is_refused():
    async def later(message):
        pass

    for bad in (later, "name"):
        with pytest.raises(InputError, match="on_send"):
            AsyncPhone(imei="490154203237518", on_send=bad)


def test_an_untouched_message_stays_the_same_and_a_set_length_stands():
    hook = message_hook(lambda message: None)
    for capture in (ROOT / "pcaps/third-party").glob("*/capture.pcap"):
        for seen in read_sessions(capture, None)[0].ike:
            assert hook("ike", seen.message.encode()) == seen.message.encode()
    text = b"BYE sip:a SIP/2.0\r\nContent-Length: 1\r\n\r\nx"
    lying = message_hook(lambda message: re.sub("Length: 1", "Length: 9", message))
    assert lying("sip", text) == text.replace(b"1", b"9")
