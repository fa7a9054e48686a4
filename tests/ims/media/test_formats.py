import contextlib
import hashlib
import struct
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import InputError, MalformedError
from epdg_client.base.identities import EmergencyNumber
from epdg_client.config.ims_manner import CODECS
from epdg_client.config.values import Location
from epdg_client.ims.location import Place, pidf_lo
from epdg_client.ims.media.amr import NARROW, WIDE, Frame, pack_payload, unpack_payload
from epdg_client.ims.media.codecs import Codec, offered_formats, recognise
from epdg_client.ims.media.g711 import a_law, mu_law
from epdg_client.ims.media.rtp import RtpPacket, build_rtp, parse_rtp
from epdg_client.ims.media.sdp import DIRECTIONS, Format, Stream, build_sdp, parse_sdp
from epdg_client.ims.numbers import check_dialled, service_urn


def test_g711_matches_audioop_on_every_input():
    """The digests are of what CPython 3.11's audioop gives."""
    pcm, codes = struct.pack("<65536H", *range(65536)), bytes(range(256))
    results = [law.encode(pcm) for law in (mu_law(), a_law())]
    results += [law.decode(codes) for law in (mu_law(), a_law())]
    assert [hashlib.sha256(each).hexdigest()[:16] for each in results] == [
        *("617fa4850d68d390", "f77c76aa923ee256", "3dab54339e520bb2", "e04788d110e58ff8")
    ]


def bits(count):
    return st.integers(0, 2**count - 1)


@given(st.builds(RtpPacket, bits(7), bits(16), bits(32), bits(32), st.binary(), st.booleans()))
def test_rtp_round_trip(packet):
    assert parse_rtp(build_rtp(packet)) == packet


def test_rtp_with_a_contributor_an_extension_and_padding():
    data = bytes.fromhex("b188 0001 00000002 00000003 00000004 bede0001 aabbccdd d5d5 0002")
    assert parse_rtp(data) == RtpPacket(8, 1, 2, 3, b"\xd5\xd5", True)
    for bad in data[:-1] + b"\x05", data[:22], b"\x40" + data[1:]:
        with pytest.raises(MalformedError):
            parse_rtp(bad)


@given(st.binary(max_size=60), st.booleans())
def test_any_bytes_raise_only_our_error(data, aligned):
    with contextlib.suppress(MalformedError):
        assert len(parse_rtp(data).payload) <= len(data) - 12
    with contextlib.suppress(MalformedError):
        assert unpack_payload(data, NARROW, octet_aligned=aligned)[1]
    with contextlib.suppress(MalformedError):
        assert parse_sdp(b"v=0\nm=" + data)


@st.composite
def frames(draw, band):
    kind, size = draw(st.sampled_from(list(band.frame_bits.items())))
    data = (draw(bits(size)) << (-size % 8)).to_bytes((size + 7) // 8)
    return Frame(kind, data, draw(st.booleans()))


@given(st.data(), st.sampled_from([NARROW, WIDE]), st.booleans())
def test_amr_round_trip(data, band, aligned):
    sent = data.draw(st.lists(frames(band), min_size=1, max_size=12))
    payload = pack_payload(sent, band, octet_aligned=aligned)
    assert unpack_payload(payload, band, octet_aligned=aligned) == (15, sent)
    for bad in payload[:-1], payload + b"\0":
        with pytest.raises(MalformedError):
            unpack_payload(bad, band, octet_aligned=aligned)


def test_amr_layouts():
    frame = Frame(7, b"\xff" * 30 + b"\xf0")
    assert pack_payload([frame], NARROW, octet_aligned=False) == b"\xf3" + b"\xff" * 30 + b"\xfc"
    assert pack_payload([frame], NARROW, octet_aligned=True) == b"\xf0\x3c" + frame.data


def test_amr_parameters():
    codec = recognise(Format(97, "amr/8000", "octet-align=1; mode-set=7,0,2"))
    assert codec == Codec("amr", True, (0, 2, 7))
    assert codec.format(97).parameters.startswith("octet-align=1;mode-set=0,2,7;")
    for parameters in "crc=1", "interleaving=4", "mode-set=8", "mode-set=":
        assert recognise(Format(97, "AMR/8000", parameters)) is None
    assert recognise(Format(97, "AMR/8000/2")) is None


@given(
    st.sampled_from(["192.0.2.1", "2001:db8::1"]),
    st.integers(1, 65535),
    st.lists(st.sampled_from(offered_formats(CODECS, "both")), min_size=1, unique=True),
    st.sampled_from(DIRECTIONS),
)
def test_sdp_round_trip(address, port, formats, direction):
    tokens = tuple(str(each.payload_type) for each in formats)
    stream = Stream("audio", port, "RTP/AVP", tokens, tuple(formats), address, direction, 0, 2000)
    assert parse_sdp(build_sdp(address, 1, 1, [stream], total=True)) == [stream]


def test_pidf_lo_shapes_and_escaping():
    entity = 'pres:"><x/>&@ue.invalid'
    place = Place(Location(48.2, -0.00001, 40))
    root = ElementTree.fromstring(pidf_lo(place, 1735732800.5, entity, "no"))
    circle = root.find(".//{http://www.opengis.net/pidflo/1.0}Circle")
    assert [child.text for child in circle] == ["48.2 -0.00001", "40"]
    assert root.get("entity") == entity
    assert root.findtext(".//{urn:ietf:params:xml:ns:pidf}timestamp") == "2025-01-01T12:00:00Z"
    root = ElementTree.fromstring(pidf_lo(Place(Location(0, 100)), 0, "pres:\0", "no"))
    assert root.find(".//{http://www.opengis.net/gml}Point")[0].text == "0 100"


def dial(number, has_sim):
    card = [EmergencyNumber("133", 0x01), EmergencyNumber("144", 0x01), EmergencyNumber("1", 0x20)]
    network = [EmergencyNumber("144", 0x06)]
    return service_urn(number, has_sim=has_sim, card_numbers=card, network_numbers=network)


@pytest.mark.parametrize(
    ("number", "has_sim", "suffix"),
    [
        ("112", True, ""),
        ("9-1-1", False, ""),
        ("08", False, ""),
        ("133", True, ".police"),
        ("144", True, ".ambulance"),
        ("1", True, ""),
        ("URN:service:sos.Fire", False, ".fire"),
    ],
)
def test_number_to_urn(number, has_sim, suffix):
    assert dial(number, has_sim) == "urn:service:sos" + suffix


def test_what_may_not_be_dialled():
    for number, has_sim in ("999", True), ("144", False), ("5551234", True):
        assert check_dialled(number) == number
        with pytest.raises(InputError, match="Dial one of 112, 911"):
            dial(number, has_sim)
    for text in "", "+112", "urn:service:sos.ecall.manual", "urn:service:sos\r\nX: y", "sip:a@b":
        with pytest.raises(InputError) as caught:
            check_dialled(text)
        assert caught.value.code == "not-an-emergency-number"
