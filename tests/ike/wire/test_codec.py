"""The IKE codec: literal bytes, Scapy as a second parser, and properties."""

import contextlib
import json
import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.context import Context
from epdg_client.base.errors import IntegrityError, MalformedError
from epdg_client.base.identities import EmergencyNumber
from epdg_client.config.ike_manner import IkeManner
from epdg_client.crypto.algorithms import ENCRYPTIONS, INTEGRITIES, CipherKeys
from epdg_client.crypto.cipher import new_cipher
from epdg_client.ike.exchanges.configuration import Wanted, config_request, read_assignment
from epdg_client.ike.wire import notify3gpp
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.describe import describe
from epdg_client.ike.wire.fragments import Reassembly
from epdg_client.ike.wire.message import Header, Message, parse_message, parse_payloads
from epdg_client.ike.wire.protection import protect, unprotect
from epdg_client.ike.wire.redirect import decode_gateway, encode_gateway

VECTORS = json.loads((Path(__file__).parents[2] / "data/vectors.json").read_text())
BODIES = {case["name"]: case["body"] for case in VECTORS["notify_bodies"]["cases"]}
NUMBERS = (EmergencyNumber("110", 1), EmergencyNumber("15", 2))
MADE = {
    "DEVICE_IDENTITY request for IMEI": notify3gpp.DeviceIdentity(1).notify(),
    "DEVICE_IDENTITY IMEI 490154203237518": notify3gpp.DeviceIdentity(
        1, "490154203237518"
    ).notify(),
    "DEVICE_IDENTITY IMEISV 4901542032375101": notify3gpp.DeviceIdentity(
        2, "4901542032375101"
    ).notify(),
    "BACKOFF_TIMER deactivated": notify3gpp.backoff_timer(math.inf),
    "EMERGENCY_CALL_NUMBERS request": p.Notify(NotifyType.EMERGENCY_CALL_NUMBERS),
    "EMERGENCY_CALL_NUMBERS MCC 345: 110 police; 15 ambulance": notify3gpp.emergency_call_numbers(
        "345", NUMBERS
    ),
}


@pytest.mark.parametrize("name", BODIES)
def test_notify_vector(name):
    notify = p.Notify.decode(bytes.fromhex(BODIES[name]))
    assert NotifyType(notify.type).name == name.split()[0].replace("-", "_")
    assert MADE.get(name, notify).encode().hex() == BODIES[name]


@pytest.mark.parametrize(
    ("octet", "seconds"),
    [
        (0xA5, 300),
        (0x02, 1200),
        (0x21, 3600),
        (0x41, 36000),
        (0x63, 6),
        (0x82, 60),
        (0xC1, 3600),
        (0xE0, math.inf),
    ],
)
def test_backoff_timer_units(octet, seconds):
    assert notify3gpp.decode_backoff_timer(bytes((1, octet))) == seconds


def test_emergency_call_numbers_are_read():
    data = bytes.fromhex("43f507030111f0020251")
    assert notify3gpp.decode_emergency_call_numbers(data) == ("345", NUMBERS)


def test_cfg_request_bytes():
    new = "01000000 00010000 00080000 00030000 00140000 000a0000 00150000 00180000"
    assert config_request(
        Wanted("", ""), IkeManner(pcscf_attributes=(20, 21)), None
    ).encode() == bytes.fromhex(new)
    handover = config_request(
        Wanted("192.0.2.10", "2001:db8:0:1::1/64"), IkeManner(pcscf_attributes=()), None
    ).encode()
    held = "01000000 00010004 c000020a 00080011 20010db8000000010000000000000001 40"
    assert handover.startswith(bytes.fromhex(held))


def test_a_held_ip6_address_is_given_up_if_the_selectors_exclude_it():
    given_address = bytes.fromhex("20010db8000000010000000000000002")
    reply = p.Config(2, ((8, given_address + b"\x40"),))
    wanted, ctx = Wanted(None, "2001:db8:0:1::1/64"), Context(b"", 0)
    wide = read_assignment(ctx, reply, wanted, (), [p.ANY_IP6])
    narrow = read_assignment(ctx, reply, wanted, (), [p.Selector(given_address, given_address)])
    assert (wide.ip6, narrow.ip6) == ("2001:db8:0:1::1/64", "2001:db8:0:1::2/64")
    assert wide.kept == narrow.kept == (None, True, False)


u8, u16, blob = st.integers(0, 255), st.integers(0, 0x7FFF), st.binary(max_size=40)


def several(items, least=0):
    return st.lists(items, min_size=least, max_size=3).map(tuple)


def _selector(size):
    address = st.binary(min_size=size, max_size=size)
    return st.builds(p.Selector, address, address, u8, u16, u16)


transforms = st.builds(p.Transform, u8, u16, st.none() | u16, st.just(b""))
payloads = st.one_of(
    st.builds(p.Sa, several(st.builds(p.Proposal, u8, u8, blob, several(transforms)), 1)),
    st.builds(p.Ke, u16, blob),
    st.builds(p.IdI.of, u8, blob),
    st.builds(p.IdR.of, u8, blob),
    *(st.builds(kind, u8, blob) for kind in (p.Cert, p.CertReq, p.Auth)),
    *(st.builds(kind, blob) for kind in (p.Nonce, p.VendorId, p.Eap)),
    st.builds(p.Notify, st.sampled_from([*map(int, NotifyType), 9999]), blob, u8, blob),
    st.builds(p.Delete, u8, several(st.integers(0, 2**32 - 1))),
    *(st.builds(kind, several(_selector(4) | _selector(16))) for kind in (p.TsI, p.TsR)),
    st.builds(p.Config, u8, several(st.tuples(u16, blob))),
    st.builds(p.Unknown, st.integers(128, 255), blob, st.booleans()),
)
spi = st.binary(min_size=8, max_size=8)
headers = st.builds(Header, spi, spi, st.integers(34, 37), st.booleans(), st.booleans(), u16)
messages = st.builds(Message, headers, st.lists(payloads, max_size=5))


@given(messages)
def test_a_message_survives_the_round_trip(message):
    parsed = parse_message(message.encode())
    assert parsed == message
    assert [type(each) for each in parsed.payloads] == [type(each) for each in message.payloads]
    assert describe(parsed).isprintable()


@given(messages, st.integers(0, 10**6), u8)
def test_a_damaged_message_raises_only_our_error(message, position, octet):
    data = bytearray(message.encode())
    data[position % len(data)] = octet
    with contextlib.suppress(MalformedError):
        assert describe(parse_message(bytes(data))).isprintable()


@given(messages, st.integers(1, 30))
def test_every_length_must_be_used_up_exactly(message, change):
    data = message.encode()
    for body in (data[28:] + bytes(change), data[28:-change]):
        if body != data[28:]:
            with pytest.raises(MalformedError):
                parse_payloads(data[16], body)


@given(st.binary(max_size=30))
def test_notify_data_raises_only_our_error(data):
    for decode in (
        notify3gpp.DeviceIdentity.decode,
        notify3gpp.decode_backoff_timer,
        notify3gpp.decode_emergency_call_numbers,
        decode_gateway,
    ):
        with contextlib.suppress(MalformedError):
            assert decode(data) is not None


@pytest.mark.parametrize(
    ("gateway", "data"), [("192.0.2.1", "0104c0000201"), ("a.example", "0309612e6578616d706c65")]
)
def test_gateway_identity(gateway, data):
    assert encode_gateway(gateway, b"n").hex() == data + "6e"
    assert decode_gateway(bytes.fromhex(data + "6e")) == (gateway, b"n")


def _cipher(encryption, integrity):
    encryption, integrity = ENCRYPTIONS[encryption], INTEGRITIES.get(integrity)
    key = bytes(range(encryption.material_size))
    return new_cipher(
        CipherKeys(encryption, integrity, key, bytes(integrity.key_size if integrity else 0))
    )


@pytest.mark.parametrize("suite", [("aes128", "sha1"), ("aes256gcm16", None), ("3des", "md5")])
@pytest.mark.parametrize("size", [0, 100, 470, 2000])
def test_fragments_fit_and_come_together_in_any_order(suite, size):
    cipher = _cipher(*suite)
    message = Message(Header(b"i" * 8, b"r" * 8, 35, True, False, 1), [p.Cert(4, bytes(size))])
    datagrams = protect(message, cipher, lambda: bytes(cipher.iv_size), 544)
    assert max(map(len, datagrams)) <= 544
    assert (datagrams[0][16] == 53) == (len(datagrams) > 1)  # Never fragment 1 of 1.
    reassembly = Reassembly()
    *early, whole = (reassembly.add(1, unprotect(each, cipher)) for each in reversed(datagrams))
    assert not any(early)
    assert parse_payloads(whole.first_payload, whole.plaintext) == message.payloads
    for position in (0, 20, 29, 40, -1):
        forged = bytearray(datagrams[0])
        forged[position] ^= 0x40
        with pytest.raises(IntegrityError):
            unprotect(bytes(forged), cipher)
