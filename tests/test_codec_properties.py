"""Round trips, and only our error on any bytes, for the codecs inside the larger ones."""

import base64
import contextlib
import itertools
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.context import Context
from epdg_client.base.errors import InputError, MalformedError
from epdg_client.base.identities import EmergencyNumber, decode_tbcd, encode_tbcd
from epdg_client.base.net import pack_ip, unpack_ip
from epdg_client.crypto.cipher import new_cipher
from epdg_client.devices.wav import read_wav
from epdg_client.ike.exchanges.configuration import Wanted, read_assignment
from epdg_client.ike.wire import notify3gpp
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.fragments import Reassembly
from epdg_client.ike.wire.message import Header, Message, encode_payloads
from epdg_client.ike.wire.protection import protect, unprotect
from epdg_client.ike.wire.redirect import decode_gateway, encode_gateway
from epdg_client.ims import agreement
from epdg_client.ims.digest import read_challenge
from epdg_client.ims.media.g711 import a_law, mu_law
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import SipMessage
from epdg_client.inner import icmp, ip
from epdg_client.sim.files import parse_epdg_ids
from epdg_client.sim.replies import parse_authentication, parse_csim
from tests.esp.keys import keys, pair
from tests.inner.link import ADDRESSES


def octets(size):
    return st.binary(min_size=size, max_size=size)


def digits(least, most):
    return st.text("0123456789", min_size=least, max_size=most)


# Small octets are plausible lengths and counts, so they get further than uniform ones.
junk = st.binary(max_size=60) | st.lists(st.integers(0, 20), max_size=60).map(bytes)
addresses = (octets(4) | octets(16)).map(unpack_ip)
names = st.lists(st.text("abz-", min_size=1, max_size=9), min_size=1, max_size=4).map(".".join)
suites = st.sampled_from(["aes128gcm16", "aes128gcm8", "aes128ccm12", "aes256-sha256", "3des-sha1"])


@given(digits(0, 20))
def test_tbcd(text):
    assert decode_tbcd(encode_tbcd(text)) == text


@given(digits(15, 16))
def test_device_identity(text):
    identity = notify3gpp.DeviceIdentity(len(text) - 14, text)
    assert notify3gpp.DeviceIdentity.decode(identity.notify().data) == identity


@given(st.integers(0, 255))
def test_each_backoff_time_is_written_as_it_was_read(octet):
    seconds = notify3gpp.decode_backoff_timer(bytes((1, octet)))
    assert notify3gpp.decode_backoff_timer(notify3gpp.backoff_timer(seconds).data) == seconds


@given(
    digits(3, 3), st.lists(st.builds(EmergencyNumber, digits(1, 6), st.integers(0, 31)), max_size=9)
)
def test_emergency_call_numbers(mcc, numbers):
    data = notify3gpp.emergency_call_numbers(mcc, numbers).data
    assert notify3gpp.decode_emergency_call_numbers(data) == (mcc, tuple(numbers))


@given(addresses | names, st.binary(max_size=32))
def test_gateway(gateway, nonce):
    assert decode_gateway(encode_gateway(gateway, nonce)) == (gateway, nonce)


@given(junk)
def test_any_payload_body_is_refused_or_survives_a_round_trip(body):
    for kind in p.PAYLOAD_CLASSES.values():
        try:
            payload = kind.decode(body)
        except MalformedError:
            continue
        assert kind.decode(payload.encode()) == payload


@given(suites, st.integers(0, 3000), st.integers(200, 1400), st.randoms())
def test_a_protected_message_of_any_size_in_any_order(suite, size, room, random):
    cipher, reassembly = new_cipher(keys(suite)), Reassembly()
    message = Message(Header(bytes(8), bytes(8), 35, True, False, 1), [p.Nonce(bytes(size))])
    datagrams = protect(message, cipher, lambda: bytes(cipher.iv_size), room)
    assert max(map(len, datagrams)) <= room
    random.shuffle(datagrams)
    *early, whole = (reassembly.add(1, unprotect(each, cipher)) for each in datagrams)
    assert not any(early)
    assert (whole.first_payload, whole.plaintext) == encode_payloads(message.payloads)


@given(suites, junk)
def test_no_bytes_made_without_the_key_are_opened(suite, data):
    with pytest.raises(MalformedError):
        pair(suite, 1)[1].open(struct.pack("!II", 1, 1) + data)
    for kind in (46, 53):
        head = Header(bytes(8), bytes(8), 35, True, False, 1).encode(kind, 4 + len(data))
        with pytest.raises(MalformedError):
            unprotect(head + struct.pack("!I", 4 + len(data)) + data, new_cipher(keys(suite)))


@given(st.lists(st.tuples(st.sampled_from([1, 3, 8, 15, 20, 24]), junk | octets(4) | octets(17))))
def test_any_cfg_reply_gives_only_real_addresses(attributes):
    wanted = Wanted("192.0.2.1", "2001:db8::1/64")
    got = read_assignment(Context(b"", 0), p.Config(2, tuple(attributes)), wanted, (), [p.ANY_IP6])
    assert all(any(pack_ip(each)) for each in (*got.addresses, *got.dns, *got.pcscf))


@given(st.sampled_from([4, 6]), st.integers(0, 0xFFFF), st.binary(max_size=300))
def test_icmp_error(version, mtu, payload):
    near, far = ADDRESSES[version]
    cause = ip.build_packet(near, far, 17, payload)
    error = icmp.build_error(far, near, icmp.TOO_BIG, cause, mtu=mtu)
    read = icmp.parse_icmp(ip.IpPacket(far, near, icmp.icmp_protocol(far), error))
    assert read == (icmp.TOO_BIG, ip.parse_packet(cause), mtu)


@given(st.sampled_from([mu_law, a_law]), st.binary())
def test_g711_loses_nothing_the_second_time(law, payload):
    pcm = law().decode(payload)
    assert law().decode(law().encode(pcm)) == pcm


@given(st.text(max_size=30))
def test_a_quoted_parameter(text):
    assert fields.with_parameters(f"a;b={fields.quoted(text)};c") == ("a", {"b": text, "c": ""})


@given(octets(16), octets(16), st.binary(max_size=8), st.text(max_size=20))
def test_digest_challenge(rand, autn, more, realm):
    nonce = base64.b64encode(rand + autn + more).decode()
    line = f'Digest realm={fields.quoted(realm)}, nonce="{nonce}", algorithm=AKAv1-MD5'
    read = read_challenge(SipMessage("", headers=[("WWW-Authenticate", line)]))
    assert (read.rand, read.autn, read.realm) == (rand, autn, realm)


@given(
    st.sampled_from(list(agreement.ALGORITHMS)),
    st.builds(agreement.Side, *[st.integers(1, 2**32 - 1)] * 2, *[st.integers(5062, 65535)] * 2),
)
def test_security_mechanism(algorithm, side):
    assert agreement.choose([agreement.mechanism(algorithm, side)]) == (algorithm, side)


@given(st.text(max_size=20) | st.text('<>";,=:\\ 1²q', max_size=20))
def test_any_header_value_raises_only_our_error(text):
    def challenge(line):
        return read_challenge(SipMessage("", headers=[("WWW-Authenticate", line)]))

    starts = ("", "SIP/2.0/UDP ", "Digest algorithm=AKAv1-MD5,nonce=")
    starts += ("ipsec-3gpp;alg=aes-gmac;spi-c=", "ipsec-3gpp;alg=aes-gmac;q=")
    readers = (fields.address, fields.via, challenge, lambda line: agreement.choose([line]))
    for start, read in itertools.product(starts, readers):
        with contextlib.suppress(MalformedError):
            read(start + text)


@given(st.binary(max_size=258))
def test_csim(reply):
    assert parse_csim(b'+CSIM: %d,"%s"' % (2 * len(reply), reply.hex().encode())) == reply


@given(st.binary(min_size=4, max_size=16), octets(16), octets(16))
def test_authenticate_reply(res, ck, ik):
    read = parse_authentication(b"\xdb" + b"".join(bytes([len(v)]) + v for v in (res, ck, ik)))
    assert (read.res, read.ck, read.ik) == (res, ck, ik)


@given(st.lists(names | st.sampled_from(["192.0.2.1", "2001:db8::1"]), max_size=4))
def test_epdg_identifiers(hosts):
    def value(host):
        return bytes([1 + (":" in host)]) + pack_ip(host) if "1" in host else b"\0" + host.encode()

    data = b"".join(bytes([0x80, len(each)]) + each for each in map(value, hosts))
    assert parse_epdg_ids(data + b"\xff") == tuple(hosts)


@given(st.lists(st.tuples(st.integers(0, 43), st.integers(0, 255)), max_size=3))
def test_a_damaged_wav_header_raises_only_our_error(tmp_path, changes):
    fmt = struct.pack("<IHHIIHH", 16, 1, 1, 8000, 16000, 2, 16)
    data = bytearray(b"RIFF\x44\0\0\0WAVEfmt " + fmt + b"data\x20\0\0\0" + bytes(32))
    for position, octet in changes:
        data[position] = octet
    (tmp_path / "a.wav").write_bytes(data)
    try:
        assert len(read_wav(tmp_path / "a.wav")) % 2 == 0
    except InputError:
        assert changes
