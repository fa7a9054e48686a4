"""SDP, RTP, RTCP, AMR, DTMF and text against tshark and sox. Needs the AMR libraries."""

import struct
import subprocess
from itertools import pairwise

import pytest

from epdg_client.devices.wav import read_wav
from epdg_client.ims.media.amr import BANDS, NARROW, Frame, pack_payload, unpack_payload
from epdg_client.ims.media.codecs import usable_codecs
from tests.ims.media.harness import PEER, UE, Call, sdp

RAW = ["-t", "raw", "-r", "8000", "-c", "1", "-e", "signed", "-b", "16", "-L"]


def run(*command, data=None):
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def tshark(packets, fields, *options):
    capture = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101)
    capture += b"".join(struct.pack("<IIII", 0, 0, len(p), len(p)) + p for p in packets)
    columns = [f"-e{field}" for field in (*fields, "_ws.expert.message")]
    output = run("tshark", "-n", "-r-", "-Tfields", *options, *columns, data=capture)
    return [line.split("\t") for line in output.decode().splitlines()]


def samples(pcm):
    return [sample for (sample,) in struct.iter_unpack("<h", pcm)]


def amr_call(parameters, codec="amr"):
    call, encoding = Call([codec]), "AMR/8000" if codec == "amr" else "AMR-WB/16000"
    call.sdp.take_answer(sdp("96", f"a=rtpmap:96 {encoding}", f"a=fmtp:96 {parameters}"))
    call.media.start()
    return call


def offering(**content):
    """Return a call whose first packet is an INVITE, from which tshark learns the formats."""
    call = Call(codecs=(), **content)
    offer = call.sdp.offer()
    head = f"INVITE urn:service:sos SIP/2.0\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\nl: {len(offer)}\r\n"
    invite = f"{head}Content-Type: application/sdp\r\n\r\n".encode() + offer
    call.far.open_udp(PEER._replace(port=5060), lambda *_: None)
    call.stack.send_udp(call.media.local._replace(port=5060), PEER._replace(port=5060), invite)
    return call


def test_tshark_follows_our_offer_to_the_rtp():
    call = offering()
    call.sdp.take_answer(sdp("8"))
    call.media.start()
    rows = tshark(call.packets, ["sdp.mime.type", "rtp.p_type", "rtp.seq", "rtp.marker"])
    assert rows[0] == [
        "AMR-WB,AMR-WB,AMR,AMR,PCMU,PCMA,telephone-event,telephone-event",
        "",
        "",
        "",
        "",
    ]
    assert rows[1][:3] == ["", "8", str(call.heard[0].sequence)]
    assert rows[1][3:] in (["1", ""], ["True", ""])


@pytest.mark.parametrize(
    ("parameters", "layout"),
    [("", "RFC 3267 BW-efficient"), ("octet-align=1;", "RFC 3267 octet aligned")],
)
@pytest.mark.parametrize(
    ("codec", "band", "field", "modes"),
    [("amr", "Narrowband", "nb", 8), ("amr-wb", "Wideband", "wb", 9)],
)
def test_tshark_reads_every_amr_mode(parameters, layout, codec, band, field, modes):
    packets = [amr_call(f"{parameters}mode-set={n}", codec).packets[0] for n in range(modes)]
    options = ["-dudp.port==6000,rtp", "-drtp.pt==96,amr", f"-oamr.encoding.version:{layout}"]
    rows = tshark(
        packets, [f"amr.{field}.cmr", f"amr.{field}.toc.ft"], *options, f"-oamr.mode:{band} AMR"
    )
    assert rows == [["15", str(mode), ""] for mode in range(modes)]


def test_sox_hears_the_same_tone_in_our_amr_as_we_do():
    call = amr_call("mode-set=7")
    call.run(1)
    stored = b"#!AMR\n"
    for n, packet in enumerate(list(call.heard)):
        (frame,) = unpack_payload(packet.payload, NARROW, octet_aligned=False)[1]
        stored += bytes([frame.type << 3 | 4]) + frame.data
        call.ctx.now = 1 + n * 0.02
        call.say(n, 160 * n, packet.payload, 96)
    heard = run("sox", "-t", "amr-nb", "-", *RAW, "-", data=stored)
    assert heard == call.media.stop().audio
    levels = samples(heard)[4000:]
    rising = sum(a < 0 <= b for a, b in pairwise(levels))
    assert rising == pytest.approx(200, abs=2)  # Half a second of 400 Hz.
    assert max(levels) > 4000


def test_sox_hears_the_tone_in_our_amr_wb():
    call, stored = amr_call("", "amr-wb"), b"#!AMR-WB\n"
    call.run(1)
    assert (call.heard[1].timestamp - call.heard[0].timestamp) % 2**32 == 320
    for packet in call.heard:
        (frame,) = unpack_payload(packet.payload, BANDS["amr-wb"], octet_aligned=False)[1]
        stored += bytes([frame.type << 3 | 4]) + frame.data
    levels = samples(run("sox", "-t", "amr-wb", "-", *RAW, "-", data=stored))[4000:]
    assert sum(a < 0 <= b for a, b in pairwise(levels)) == pytest.approx(200, abs=2)
    assert max(levels) > 4000


def test_tshark_reads_our_keys():
    call = offering(dtmf="#")
    call.sdp.take_answer(sdp("0 111", "a=rtpmap:111 telephone-event/8000"))
    call.media.start()
    call.run(0.3)
    fields = [f"rtpevent.{each}" for each in ("event_id", "volume", "duration")]
    ends = tshark(call.packets, fields, "-Yrtpevent.end_of_event==1")
    assert ends == [["11", "10", "800", ""]] * 3
    going = tshark(call.packets, fields, "-Yrtpevent.end_of_event==0")
    assert going == [["11", "10", str(160 * n), ""] for n in range(1, 5)]


def test_tshark_reads_our_reports():
    call = offering()
    call.sdp.take_answer(sdp())
    call.media.start()
    for n in 10, 11, 13:
        call.say(n, 0)
    call.run(0.5)
    call.media.stop_sending()
    names = "pt sender.packetcount sender.octetcount ssrc.fraction ssrc.cum_nr ssrc.high_seq"
    fields = [f"rtcp.{each}" for each in (*names.split(), "sdes.text")]
    assert tshark(call.packets, fields, "-Yrtcp.length_check==1") == [
        ["200,202", "1", "160", "", "", "", UE, ""],
        ["200,202,203", "25", "4000", "64", "1", "13", UE, ""],
    ]


def test_tshark_reads_our_text_and_its_repeats():
    call = offering(text="Hilfe, Feuer")
    call.far.open_udp(PEER._replace(port=6002), lambda *_: None)
    text = "m=text 6002 RTP/AVP 100 98", "a=rtpmap:100 red/1000", "a=rtpmap:98 t140/1000"
    call.sdp.take_answer(sdp("0", *text))
    call.media.start()
    call.run(2)
    fields = ["rtp.p_type", "rtp.timestamp-offset", "rtp.block-length", "rtp.payload"]
    rows = tshark(call.packets, fields, "-Yrtp && udp.port==6002")
    offsets = [("0,0", "0,0"), ("300,300", "0,3"), *(("600,300", n) for n in ("3,9", "9,3", "3,0"))]
    assert [(*row[:3], row[4]) for row in rows] == [("100,98,98,98", *n, "") for n in offsets]
    blocks = [bytes.fromhex(each).decode() for each in rows[2][3].split(",")[-3:]]
    assert blocks == ["\ufeff", "Hilfe, Fe", "uer"]


@pytest.mark.parametrize("codec", ["amr", "amr-wb"])
@pytest.mark.parametrize("repeated", [True, False])
def test_amr_frames_that_come_again_are_played_once(codec, repeated):
    """Each packet also covers the frame before, with its data or without (RFC 4867 4.1)."""
    band, source = BANDS[codec], amr_call("", codec)
    source.run(0.2)
    frames = [unpack_payload(p.payload, band, octet_aligned=False)[1][0] for p in source.heard]
    plain, redundant = amr_call("", codec), amr_call("", codec)
    for n, frame in enumerate(frames):
        older = [frames[n - 1] if repeated else Frame(15, b"")] * (n > 0)
        for call, sent in (plain, [frame]), (redundant, [*older, frame]):
            timestamp = (n + 1 - len(sent)) * band.samples
            call.say(n, timestamp, pack_payload(sent, band, octet_aligned=False), 96)
    expected = plain.media.stop().audio
    assert max(samples(expected)) > 4000 and redundant.media.stop().audio == expected


@pytest.mark.parametrize("keep_audio", [True, False])
@pytest.mark.parametrize(("payload_type", "payload"), [(96, "27c0"), (97, "207c")])
def test_a_mode_request_is_followed_one_step_every_second_frame(keep_audio, payload_type, payload):
    call = Call(["amr"], keep_audio=keep_audio)
    formats = "a=rtpmap:96 AMR/8000", "a=fmtp:96 mode-set=0,2,4,7"
    call.sdp.take_answer(sdp("96 97", *formats, "a=rtpmap:97 AMR/8000", "a=fmtp:97 octet-align=1"))
    call.media.start()
    call.say(0, 0, bytes.fromhex(payload), payload_type)  # Asks for mode 2, and has no data.
    call.run(0.16)
    sent = [
        unpack_payload(each.payload, NARROW, octet_aligned=False)[1][0].type for each in call.heard
    ]
    assert sent == [7, 7, 4, 4, 2, 2, 2, 2]


def test_an_amr_only_peer_is_reached_by_default():
    assert usable_codecs() == ("amr-wb", "amr", "pcmu", "pcma")
    call = Call(codecs=())
    call.echo(["amr"])
    call.media.start()
    call.run(1)
    assert call.media.stop()[:4] == ("amr", 50, 50, 0)


@pytest.mark.parametrize(
    "form",
    ["-r 44100 -c 2 -b 24", "-r 48000 -e float -b 32", "-r 8000 -e a-law", "-r 16000 -e mu-law"],
)
def test_wav_files_are_converted_as_sox_does(tmp_path, form):
    path = tmp_path / "a.wav"
    run("sox", "-n", *form.split(), path, "synth", "0.2", "sine", "300-2500", "vol", "0.5")
    ours, theirs = samples(read_wav(path)), samples(run("sox", path, *RAW, "-"))
    assert ours[40:-40] == pytest.approx(theirs[40:-40], abs=330)  # 1 % of full scale.
