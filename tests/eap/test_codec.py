"""EAP packets and EAP-AKA attributes (RFC 3748 4; RFC 4187 8, 10, 11)."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import IntegrityError, MalformedError
from epdg_client.eap import attributes as at
from epdg_client.eap import message as aka
from epdg_client.eap.describe import describe_eap
from epdg_client.eap.packet import EapPacket, parse_eap

KEY = bytes(range(16))
BLOCK = "ab" * 16

# Type, value, and the whole attribute as the figures of section 10 draw it.
LAYOUTS = [
    (at.AT_RAND, BLOCK, "0105 0000" + BLOCK),
    (at.AT_AUTN, BLOCK, "0205 0000" + BLOCK),
    (at.AT_RES, "0102030405", "0303 0028 0102030405 000000"),
    (at.AT_AUTS, BLOCK[:28], "0404" + BLOCK[:28]),
    (at.AT_PADDING, "00" * 6, "0602 000000000000"),
    (at.AT_PERMANENT_ID_REQ, "", "0a01 0000"),
    (at.AT_MAC, BLOCK, "0b05 0000" + BLOCK),
    (at.AT_NOTIFICATION, "0407", "0c01 0407"),
    (at.AT_ANY_ID_REQ, "", "0d01 0000"),
    (at.AT_IDENTITY, "304061", "0e02 0003 304061 00"),
    (at.AT_FULLAUTH_ID_REQ, "", "1101 0000"),
    (at.AT_COUNTER, "0102", "1301 0102"),
    (at.AT_COUNTER_TOO_SMALL, "", "1401 0000"),
    (at.AT_NONCE_S, BLOCK, "1505 0000" + BLOCK),
    (at.AT_CLIENT_ERROR_CODE, "0000", "1601 0000"),
    (at.AT_IV, BLOCK, "8105 0000" + BLOCK),
    (at.AT_ENCR_DATA, BLOCK * 2, "8209 0000" + BLOCK * 2),
    (at.AT_NEXT_PSEUDONYM, "32", "8402 0001 32 000000"),
    (at.AT_NEXT_REAUTH_ID, "34616263", "8502 0004 34616263"),
    (at.AT_CHECKCODE, "cd" * 20, "8606 0000" + "cd" * 20),
    (at.AT_RESULT_IND, "", "8701 0000"),
]
VARIABLE = {
    at.AT_RES: st.binary(min_size=4, max_size=16),
    at.AT_IDENTITY: st.binary(max_size=300),
    at.AT_NEXT_PSEUDONYM: st.binary(max_size=20),
}
ATTRIBUTES = st.lists(
    st.one_of(
        st.tuples(st.just(kind), VARIABLE.get(kind, st.just(bytes.fromhex(value))))
        for kind, value, _ in LAYOUTS
        if kind not in (at.AT_PADDING, at.AT_MAC)
    ),
    max_size=6,
).map(dict)
# Well framed, so that the bytes get past the outer length checks.
RAW_ATTRIBUTES = st.lists(
    st.tuples(st.sampled_from([0, 200] + [kind for kind, _, _ in LAYOUTS]), st.binary(max_size=22)),
    max_size=4,
).map(
    lambda listed: b"".join(
        bytes((kind, (len(body) + 5) // 4)) + body + bytes(-(len(body) + 2) % 4)
        for kind, body in listed
    )
)


@pytest.mark.parametrize(("kind", "value", "wire"), LAYOUTS)
def test_each_attribute_on_the_wire(kind, value, wire):
    attributes, wire = {kind: bytes.fromhex(value)}, bytes.fromhex(wire)
    assert at.encode_attributes(attributes) == wire
    assert at.parse_attributes(wire) == attributes


def test_reserved_octets_and_skippable_attributes_are_ignored():
    assert at.parse_attributes(bytes.fromhex("8001 0000 0d01 ffff ff01 0000 ff01 0000")) == {
        13: b""
    }


@pytest.mark.parametrize(
    ("wire", "cause"),
    [
        ("7f01 0000", "may not be skipped"),
        ("1901 0001", "may not be skipped"),  # AT_KDF belongs to EAP-AKA'.
        ("0d00 0000", "wrong length"),
        ("0d02 0000", "wrong length"),
        ("0d01 0000 0d", "wrong length"),
        ("0d01 0000 0d01 0000", "comes twice"),
        ("0101 0000", "cannot hold 0 octets"),
        ("0303 0008 0102030405060708", "cannot hold 1 octets"),  # Octets in place of bits.
        ("0302 0021 01020304", "wrong length"),
        ("0e02 0005 30313233", "wrong length"),
        ("0601 0001", "not all zeros"),
        ("8202 0000 01020304", "cannot hold 4 octets"),
    ],
)
def test_bad_attributes(wire, cause):
    with pytest.raises(MalformedError, match=cause):
        at.parse_attributes(bytes.fromhex(wire))


@pytest.mark.parametrize(
    "wire", ["", "030100", "03010005", "0301000400", "0301000500", "01010004", "05010004"]
)
def test_bad_packets(wire):
    with pytest.raises(MalformedError):
        parse_eap(bytes.fromhex(wire))
    assert describe_eap(bytes.fromhex(wire)) == "EAP (malformed)"


@pytest.mark.parametrize(
    ("subtype", "name"),
    [
        (1, "Challenge"),
        (2, "Authentication-Reject"),
        (4, "Synchronization-Failure"),
        (5, "Identity"),
        (12, "Notification"),
        (13, "Reauthentication"),
        (14, "Client-Error"),
    ],
)
def test_the_header(subtype, name):
    packet = aka.encode_aka(2, 7, subtype, {})
    assert packet == bytes((2, 7, 0, 8, 23, subtype, 0, 0))
    assert describe_eap(packet) == f"EAP AKA-{name}"


def test_the_mac_covers_every_octet():
    packet = aka.encode_aka(1, 7, 1, {200: b"ab", at.AT_MAC: b"", at.AT_RAND: KEY}, KEY)
    aka.parse_aka(packet).verify(KEY)
    for position in range(len(packet)):
        altered = bytearray(packet)
        altered[position] ^= 1
        with pytest.raises(MalformedError):
            aka.parse_aka(bytes(altered)).verify(KEY)


@given(st.integers(1, 2), st.integers(0, 255), st.integers(0, 255), st.binary())
def test_any_packet_comes_back(code, identifier, kind, data):
    packet = EapPacket(code, identifier, kind, data)
    assert parse_eap(packet.encode()) == packet


@given(ATTRIBUTES, st.binary(max_size=16))
def test_any_attributes_come_back_signed_and_encrypted(attributes, extra):
    assert list(at.parse_attributes(at.encode_attributes(attributes)).items()) == list(
        attributes.items()
    )
    if len(at.encode_attributes(attributes)) < 1000:
        outer = aka.encrypt_attributes(attributes, KEY, KEY)
        message = aka.parse_aka(aka.encode_aka(1, 0, 1, outer, KEY, extra))
        message.verify(KEY, extra)
        inner = message.decrypt(KEY)
        inner.pop(at.AT_PADDING, None)
        assert inner == attributes
        with pytest.raises(IntegrityError):
            message.verify(KEY, extra + b"\0")


@given(st.binary(max_size=60) | RAW_ATTRIBUTES)
def test_any_bytes_give_only_our_error(data):
    for packet in (data, *(EapPacket(1, 0, 23, h + data).encode() for h in (b"", b"\1\0\0"))):
        assert describe_eap(packet).isprintable()
        with contextlib.suppress(MalformedError):
            aka.parse_aka(packet).decrypt(KEY)
        with contextlib.suppress(MalformedError):
            aka.parse_aka(packet).verify(KEY)
