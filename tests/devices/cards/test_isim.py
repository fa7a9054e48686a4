"""Reading a card's ISIM, challenging it, and registering with it."""

import asyncio

import pytest

from epdg_client import replay
from epdg_client.devices.cards.card import Card
from epdg_client.sim.usim import AkaMacFailure, CardFailure, Isim
from epdg_client.ue.commands import Call
from tests.devices.cards.emulator import AUTN, ISIM, RAND, USIM, Emulator, Wire, isim_files
from tests.devices.cards.modem import PtyModem
from tests.devices.cards.test_card import SUCCESS
from tests.harness import world

FOUND = Isim("ann@a.test", "b.test", "sip:+1@c.test")


def sent(emulator):
    return [command.hex() for command, _ in emulator.log if command[1] != 0xC0]


@pytest.mark.parametrize("style", ["t0", "t1", "direct"])
@pytest.mark.parametrize("channels", [[1], [4], [19], []])
def test_it_has_its_own_identities_and_keys_and_leaves_the_usim_selected(style, channels):
    emulator = Emulator(style=style, pin="1234", opc=bytes(16)).with_isim()
    emulator.free_channels = channels.copy()
    card = Card(Wire(emulator), "1234")
    assert (card.info.isim, card.info.warnings) == (FOUND, ())
    assert emulator.directory is emulator.files
    assert card.authenticate(RAND, AUTN, isim=True) == SUCCESS
    assert emulator.directory is emulator.files
    assert card.authenticate(RAND, AUTN) == AkaMacFailure()
    assert (emulator.free_channels, len(emulator.pins_seen)) == (channels, 1)


def test_the_commands_on_the_wire():
    emulator = Emulator().with_isim()
    Card(Wire(emulator), None).authenticate(RAND, AUTN, isim=True)
    opening, closing = ["0070000001", "01a4040410" + ISIM], "0070800100"
    assert sent(emulator)[-13:] == [
        *opening,
        *("01a40004026f02", "01b0000050", "01a40004026f03", "01b0000050"),
        *("01a40004026f04", "01b2010450", closing),
        *(*opening, f"018800812210{RAND.hex()}10{AUTN.hex()}", closing),
    ]


def test_a_channel_that_opens_but_cannot_be_used_is_closed():
    emulator = Emulator().with_isim()
    emulator.script["01"] = "6e00"
    assert Card(Wire(emulator), None).info.isim == FOUND
    assert emulator.free_channels == [1, 2, 3]


def test_the_isim_never_answers_for_the_usim():
    emulator = Emulator().with_isim()
    emulator.free_channels = []
    card = Card(Wire(emulator), None)
    emulator.script[f"00a4040410{USIM}"] = emulator.script[f"00a4040c10{USIM}"] = "6f00"
    assert card.authenticate(RAND, AUTN, isim=True) == SUCCESS
    assert isinstance(card.authenticate(RAND, AUTN), CardFailure)


def test_it_is_found_without_ef_dir():
    emulator = Emulator().with_isim()
    emulator.root[0x2F00] = None
    assert Card(Wire(emulator), None).info.isim == FOUND


@pytest.mark.parametrize(
    ("files", "isim", "warning"),
    [
        (isim_files(impi=""), None, "ISIM is ignored: EF IMPI is blank."),
        (isim_files(impi="a@b\r\nX: y"), None, "but it must be like user@"),
        ({0x6F02: "8103 614062"}, None, "EF IMPI is damaged: it has the tag 81"),
        ({0x6F02: "807f 61"}, None, "EF IMPI is damaged"),
        ({0x6F03: None, 0x6F04: None}, Isim("ann@a.test"), None),
        (isim_files(domain="a b"), FOUND._replace(domain=None), "EF DOMAIN is ignored"),
        (isim_files(impus=["", "tel:+1", "sip:+1@c.test", "sip:b@c"]), FOUND, None),
        (isim_files(impus=["tel:+1"]), FOUND._replace(impu=None), "must be a SIP URI"),
    ],
)
def test_an_odd_file_costs_no_more_than_it_must(files, isim, warning):
    info = Card(Wire(Emulator().with_isim(isim_files() | files)), None).info
    assert info.isim == isim
    assert [warning in text and text.isprintable() for text in info.warnings] == [True] * bool(
        warning
    )


def test_an_isim_with_a_pin_of_its_own_is_not_given_ours():
    emulator = Emulator().with_isim()
    emulator.script["01b0"] = "6982"
    info = Card(Wire(emulator), "1234").info
    assert (info.isim, emulator.pins_seen) == (None, [])
    assert info.warnings[0].startswith("The card's ISIM is ignored: reading EF IMPI gave")


@pytest.mark.parametrize(("isim", "mode"), [(True, "registered"), (False, "anonymous")])
def test_a_call_through_a_modem_registers_with_the_isim_and_replays(isim, mode, tmp_path):
    """On the real clock, since the card works in a thread."""
    first = {"imsi": "001010000000001", "k": "11" * 16, "opc": "22" * 16}
    second = {"imsi": "001019999999999", "k": "33" * 16, "opc": "44" * 16}
    card = Emulator().with_isim(
        isim_files(f"{second['imsi']}@a.test", "a.test", ["sip:+1@a.test"]),
        *(b"\x33" * 16, b"\x44" * 16),
        sqn=5000,
    )
    card.usim = type(card.usim)(first["imsi"], b"\x11" * 16, b"\x22" * 16)

    async def call(spec):
        async with world({"subscriber": [first, second], "ims": {"domain": "a.test"}}) as w:
            phone = await w.phone(False, sim=spec, isim=isim, record=str(tmp_path))
            return await phone.run(Call("112", 0.04))

    with PtyModem(card) as modem:
        result = asyncio.run(call(modem.spec))
    assert (result.mode, result.answered, card.isim.sqn > 5000) == (mode, True, isim)
    assert ('"isim-aka"' in (tmp_path / "journal.jsonl").read_text()) == isim
    replay(tmp_path)
