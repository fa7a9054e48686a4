"""SIP messages, header fields and bodies."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.context import Context
from epdg_client.base.errors import MalformedError
from epdg_client.ims import agreement, digest
from epdg_client.ims.alternative import IMS_XML, read_alternative
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.bodies import MAX_XML_SIZE, find_body, multipart, parse_xml
from epdg_client.ims.sip.dialog import Dialog
from epdg_client.ims.sip.message import (
    MAX_HEADERS,
    MAX_MESSAGE_SIZE,
    SipMessage,
    SipStream,
    describe,
    parse,
    response_to,
)

START = [
    ("Via", "SIP/2.0/UDP [2001:db8::1]:5060;branch=z9hG4bK1"),
    ("From", '"A, <b>; \\"c" <sip:a@b;lr>;tag=1'),
    ("To", "<urn:service:sos>"),
    ("Call-ID", "c"),
    ("CSeq", "1 INVITE"),
]
EXTRA = [
    ("Contact", '<sip:u@192.0.2.1:5060;sos>;+sip.instance="<urn:gsma:imei:0-0-0>", sip:v@h'),
    ("Record-Route", "<sip:p1;lr>, <sip:p2>"),
    ("WWW-Authenticate", f'Digest realm="r", nonce="{"A" * 44}", algorithm=AKAv1-MD5, qop="auth"'),
    ("Security-Server", "ipsec-3gpp;q=0.1;alg=aes-gmac;spi-c=1;spi-s=2;port-c=3;port-s=4"),
    ("Content-Type", IMS_XML),
]
XML = b"<ims-3gpp><alternative-service><type>emergency</type></alternative-service></ims-3gpp>"
SAMPLE = SipMessage("INVITE", "urn:service:sos", [*START, *EXTRA], XML).encode()

names = st.text("abcXYZ-019", max_size=8).map("X-".__add__)
values = st.text(st.characters(exclude_categories=["Cc", "Cs"]), max_size=30).map(str.strip)
messages = st.builds(
    lambda status, headers, body: SipMessage(
        "INVITE", "" if status else "urn:service:sos", [*START, *headers], body, status=status
    ),
    st.just(0) | st.integers(100, 699),
    st.lists(st.tuples(names, values), max_size=4),
    st.binary(max_size=40),
)
junk = st.binary(max_size=4) | st.sampled_from([b'"', b"<", b">", b",", b";", b"\r\n", b"\xc2\x85"])
edits = st.lists(st.tuples(st.integers(0, len(SAMPLE)), st.integers(0, 12), junk), max_size=4)


def parts(message):
    return message.method, message.uri, message.status, message.headers, message.body


def use(message):
    """Do with a parsed message all that the phone might."""
    assert describe(message).isprintable()
    parse(response_to(message, 200, "t").encode())
    Dialog.of_callee(message, "t").request("BYE").encode()
    read_alternative(Context(b"", 0), message)
    with contextlib.suppress(MalformedError):
        digest.read_challenge(message)
    with contextlib.suppress(MalformedError):
        agreement.choose(message.values("Security-Server"))


@given(messages)
def test_round_trip(message):
    assert parts(parse(message.encode())) == parts(message)


@given(st.lists(messages, max_size=3), st.integers(1, 200))
def test_a_stream_gives_the_same_messages_however_it_is_cut(some, size):
    data, stream = b"\r\n\r\n".join(each.encode() for each in some), SipStream()
    found = [each for at in range(0, len(data), size) for each in stream.feed(data[at : at + size])]
    assert found == [each.encode() for each in some]


@given(edits)
def test_a_damaged_message_is_refused_or_usable(changes):
    data = SAMPLE
    for at, size, new in changes:
        data = data[:at] + new + data[at + size :]
    with contextlib.suppress(MalformedError):
        list(SipStream().feed(data))
    try:
        message = parse(data)
    except MalformedError:
        return
    use(message)


@given(st.binary(max_size=200))
def test_any_bytes_raise_only_our_error(data):
    for read in (parse, parse_xml, lambda each: list(SipStream().feed(each))):
        with contextlib.suppress(MalformedError):
            read(data)


@given(st.text(max_size=30))
def test_any_text_stays_inside_its_header(text):
    value = f"a;b={fields.token_or_quoted(text)};c=1"
    message = SipMessage("INVITE", "sip:" + fields.escape_uri(text + "x"), START)
    message.headers += [("X-Safe", value), ("X-Raw", text)]
    read = parse(message.encode())
    assert [name for name, _ in read.headers] == [name for name, _ in message.headers]
    assert list(fields.with_parameters(read.get("X-Safe"))[1]) == ["b", "c"]


@given(st.binary(min_size=1, max_size=40), st.binary(min_size=1, max_size=40))
def test_multipart_round_trip(first, second):
    both = [([("Content-Type", "a/b")], first), ([("Content-Type", "C/D;x=1")], second)]
    kind, body = multipart("boundary", both)
    message = SipMessage("INVITE", headers=[kind], body=body)
    assert [find_body(message, each) for each in ("a/b", "c/d", "e/f")] == [first, second, None]


def test_a_quoted_string_may_escape_a_control_character_but_it_is_never_sent_back():
    message = parse(SAMPLE.replace(b'"A,', b'"\\\x00\\\x1b'))
    assert message.tag("From") == "1"
    assert b"\x1b" not in response_to(message, 200, "t").encode()
    use(message)


def test_compact_folded_and_oddly_spaced_headers():
    message = parse(
        b"\r\nSIP/2.0 200\nv: SIP / 2.0 / udp\n\th : 99 ; Branch = x , SIP/2.0/TCP g\n"
        b'f : "x;tag=no" <sip:a@b;tag=no> ; TAG = 1\nt:sip:c@d;tag=2\n'
        b"i:9\ncseq: 007\n  BYE\nl:2\n\nabc"
    )
    assert (message.method, message.cseq, message.body) == ("BYE", 7, b"ab")
    assert message.via == ("UDP", "h", 99, {"branch": "x"})
    assert (message.tag("From"), message.tag("To")) == ("1", "2")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"SIP/2.0\r", b"SIP/7.0\r"),
        (b"Call-ID: c\r\n", b""),
        (b"1 INVITE", b"1 BYE"),
        (b"1 INVITE", "\N{SUPERSCRIPT TWO} INVITE".encode()),
        (b"1 INVITE", b"9" * 5000 + b" INVITE"),
        (b"To: <", b'To: "A <'),
        (b"1 INVITE", b"4294967296 INVITE"),
        (b"Call-ID", b"i: d\r\nCall-ID"),
        (b"Call-ID", b"CSeq: 2 INVITE\r\nCall-ID"),
        (b"Call-ID: c", b"Call-ID: \\\x1b"),
        (b'"A,', b'"\x1b'),
        (b'"A,', b'"\\\r'),
        (b"Length: ", b"Length: 9"),
        (b"Length: ", b"Length: -"),
        (b"Call-ID", b"l: 0\r\nCall-ID"),
        (b"Call-ID: c", b"Call-ID: \x1b[2J"),
        (b":5060;branch", b":99999;branch"),
        (b"Call-ID", b"a: b\r\n" * MAX_HEADERS + b"Call-ID"),
        (b"Call-ID: ", b"Call-ID: " + b"c" * MAX_MESSAGE_SIZE),
    ],
    ids=range(19),
)
def test_what_is_refused(old, new):
    assert old in SAMPLE
    with pytest.raises(MalformedError):
        parse(SAMPLE.replace(old, new, 1))


@pytest.mark.parametrize(
    "data", [b"x" * 70_000, b"SIP/2.0 200 OK\r\nl: 70000\r\n\r\n"], ids=range(2)
)
def test_a_stream_holds_no_more_than_one_message(data):
    with pytest.raises(MalformedError, match="over 65535"):
        list(SipStream().feed(data))


@pytest.mark.parametrize(
    "data",
    [
        b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>',
        '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'.encode("utf-16"),
        b'<?xml version="1.0" encoding="nonsense"?><a/>',
        b"<a>" + b"b" * MAX_XML_SIZE + b"</a>",
    ],
    ids=range(4),
)
def test_xml_with_entities_or_beyond_its_size_is_refused(data):
    with pytest.raises(MalformedError):
        parse_xml(data)


def test_the_alternative_service_of_release_7_is_read_too():
    body = (
        b"<ims-3gpp><alternative-service><type><emergency/></type><reason>a\n b</reason>"
        b"<action><emergency-registration/></action></alternative-service></ims-3gpp>"
    )
    message = SipMessage("INVITE", headers=[("Content-Type", IMS_XML)], body=body)
    assert read_alternative(Context(b"", 0), message) == ("emergency-registration", "a b")


def test_a_strict_router_takes_the_request_uri():
    invite = parse(SAMPLE)
    bye = Dialog.of_caller(invite, response_to(invite, 200, "t", EXTRA)).request("BYE")
    assert bye.uri == "sip:p2"
    assert bye.lines("Route") == ["<sip:p1;lr>", "<sip:u@192.0.2.1:5060;sos>"]
