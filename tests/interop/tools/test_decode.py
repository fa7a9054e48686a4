"""`decode`, and the capture and key rows that we write, against tshark."""

import re
from pathlib import Path

from scapy.contrib.ikev2 import IKEv2
from scapy.layers.inet import IP, TCP

from epdg_client import scapy_layers as sl
from epdg_client.base.context import Context
from epdg_client.base.net import ESP, Datagram, Endpoint
from epdg_client.crypto.algorithms import ENCRYPTIONS, INTEGRITIES, CipherKeys
from epdg_client.crypto.cipher import new_cipher
from epdg_client.crypto.keylog import EspKeysMade, IkeKeysMade
from epdg_client.esp.sa import OutboundSa
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.message import Header, Message
from epdg_client.ike.wire.protection import protect
from epdg_client.inner.icmp import Echo, build_echo
from epdg_client.inner.ip import build_packet
from epdg_client.recording.pcapng import PcapngWriter
from epdg_client.recording.wireshark_keys import ESP_TABLE, IKE_TABLE, esp_line, ike_line
from tests.capture.make import THIRD_PARTY, cbc_row, cbc_sa, decode, tunnelled, udp, write_pcap
from tests.capture.test_tunnel import INNER, INVITE
from tests.capture.wrapped import FORMS, INPUTS, bare_sip, wrapped
from tests.interop.holding import Held, start_capture
from tests.interop.peerlab.system import wait_for

FIELDS = (
    *("frame.protocols", "isakmp.enc.pad_length"),
    *("isakmp.auth.data", "isakmp.notify.msgtype", "isakmp.cfg.attr.type", "eap.code"),
    *("icmp.seq", "icmpv6.echo.sequence_number", "rtp.seq"),
    *("sip.Method", "sip.r-uri", "sip.Status-Code", "sdp.media.port"),
)
# What our line for a frame says of those fields.
IN_SUMMARY = {
    "icmp.seq": r"^ICMP echo \w+ seq (\d+), \d+\.",
    "icmpv6.echo.sequence_number": r"^ICMP echo \w+ seq (\d+), \w+:",
    "rtp.seq": r"^RTP \S+ seq (\d+)",
    "sip.Method": r"SIP ([A-Z]+) ",
    "sip.r-uri": r"SIP [A-Z]+ (\S+)",
    "sip.Status-Code": r"SIP (\d+) ",
    "sdp.media.port": r"audio port (\d+)",
}


def columns(tshark, capture, *fields, options=()):
    arguments = [word for field in fields for word in ("-e", field)]
    output = tshark(capture, capture.parent, *options, "-T", "fields", *arguments)
    return [line.split("\t") for line in output.splitlines()]


def as_tshark(content):
    """Return FIELDS after the first two, from our reading of a frame."""
    message = content.message if isinstance(content.message, Message) else Message(None, [])
    values = (
        [auth.data.hex() for auth in message.all(p.Auth)],
        [notify.type for notify in message.all(p.Notify)],
        [kind for config in message.all(p.Config) for kind, _ in config.attributes],
        [eap.data[0] for eap in message.all(p.Eap)],
        *(re.findall(pattern, content.summary) for pattern in IN_SUMMARY.values()),
    )
    return [",".join(map(str, each)) for each in values]


def compare(tshark, capture):
    """Return how many frames both decrypted."""
    decoder, frames = decode(capture)
    assert decoder.warnings == []
    for frame, (layers, padding, *rest) in zip(
        frames, columns(tshark, capture, *FIELDS), strict=True
    ):
        content, where = frame.content, f"{capture} frame {frame.number}"
        assert content.protocol.replace("ike", "isakmp") in layers.split(":"), where
        assert content.decrypted == content.protected == (bool(padding) or "esp:ip" in layers), (
            where
        )
        assert as_tshark(content) == rest, where
    return sum(frame.content.decrypted for frame in frames)


def test_third_party_captures(tshark):
    captures = sorted(THIRD_PARTY.glob("*/capture.pcap"))
    assert [compare(tshark, capture) for capture in captures] == [16, 19, 86, 16]


def test_tunnels_and_mirrors(tshark, tmp_path):
    """One file of each link type, since tshark is slow to start."""
    for link_type in {form.link_type for form in FORMS.values()}:
        names = [name for name, form in FORMS.items() if form.link_type == link_type]
        capture = wrapped(tmp_path, *names)
        ours = {frame.number: frame for frame in decode(capture)[1]}
        fields = "frame.protocols", "isakmp.enc.pad_length", *FIELDS[2:]
        swapped = "-o", "capwap.swap_fc:TRUE"
        theirs = dict(enumerate(columns(tshark, capture, *fields, options=swapped), 1))
        assert len(ours) == 22 * len(names)
        assert [n for n, row in theirs.items() if re.search("dns|isakmp|esp", row[0])] == list(ours)
        for number, frame in ours.items():
            layers, _, *rest = theirs[number]
            assert as_tshark(frame.content) == rest, (number, layers)
            for name in set(frame.encapsulation) - {"IP in IP"}:
                word = {"GTP-U": "gtp", "802.11": "wlan"}.get(name, name.lower())
                assert word in layers, (number, layers)
    assert compare(tshark, INPUTS / "gtp-u/capture.pcap") == 2


def test_sip_outside_a_tunnel(tshark, tmp_path):
    capture = bare_sip(tmp_path)
    theirs = columns(tshark, capture, "frame.number", *FIELDS[2:], options=("-Y", "sip"))
    ours = [[str(frame.number), *as_tshark(frame.content)] for frame in decode(capture)[1]]
    assert ours == theirs
    assert len(ours) > 15


LOGS = {"bare": "", "levels": "log_level = yes\nike_name = yes\ntime_format = %b %e %T"}
SUITES = [
    ("aes128gcm16-prfsha256-ecp256", "aes256gcm16"),
    ("aes256-sha256-ecp256", "aes128-sha1"),
    ("3des-sha1-ecp256", "aes192-sha256"),
    ("aes192-sha1-ecp256", "3des-sha1"),
    ("aes128ctr-sha512-ecp256", "null-sha256"),
]


def test_keys_from_strongswans_logs(peerlab, tmp_path, tmp_path_factory):
    """Five phones at once, rekeyed by either side."""
    ike, esp = map(",".join, zip(*SUITES, strict=True))
    lab = peerlab("--log-keys", "--ike", ike, "--esp", esp, "--child-rekey", "1")
    (conf,) = Path(lab.env["log_charon"]).parents[1].rglob("strongswan.conf")
    more = "".join(
        f"{name} {{\npath = {tmp_path / name}\nflush_line = yes\nike = 4\nchd = 4\n{extra}\n}}\n"
        for name, extra in LOGS.items()
    )
    conf.write_text(conf.read_text().replace("filelog {", "filelog {\n" + more))
    lab.swanctl("--reload-settings")
    capture = tmp_path / "capture.pcapng"
    dumpcap = start_capture(lab, capture, "udp port 500 or udp port 4500")
    common = "--ping", "203.0.113.10", "--count", 5, "--interval", 0.4, "--ike-rekey", 1.3
    phones = [
        Held(lab, tmp_path_factory.mktemp("ue"), *common, *own)
        for n, (ike, esp) in enumerate(SUITES)
        for own in [("--imsi", f"00101000000010{n}", "--ike", ike, "--esp", esp)]
    ]
    results = [phone.end() for phone in phones]

    def ends():
        return [each.ended_by for each in decode(capture, tmp_path / "bare")[0].sessions]

    assert wait_for(lambda: ends() == ["phone"] * len(SUITES), 10)
    dumpcap.terminate()
    dumpcap.wait()
    for log in (Path(lab.env["log_charon"]), *(tmp_path / name for name in LOGS)):
        decoder, frames = decode(capture, log)
        assert decoder.warnings == []
        assert all(frame.content.decrypted == frame.content.protected for frame in frames)
        replies = sum("echo reply" in frame.content.summary for frame in frames)
        assert replies >= sum(result["ping"]["received"] for result in results) > 0
        assert {each.esp_suite for each in decoder.sessions} == {esp for _, esp in SUITES}
        assert all(each.child_rekeys and each.ike_rekeys for each in decoder.sessions)


def test_sip_over_tcp_in_nested_esp(tshark, tmp_path):
    sa = cbc_sa(0x2002)
    parts = [
        INNER / TCP(sport=5100, dport=5060, flags="A", seq=n) / INVITE[n : n + 200]
        for n in (0, 200)
    ]
    packets = [udp(tunnelled(sa.encrypt(IP(bytes(part))))) for part in parts]
    (tmp_path / ESP_TABLE).write_text(cbc_row(0x1001) + cbc_row(0x2002))
    capture = write_pcap(tmp_path / "capture.pcap", packets)
    assert compare(tshark, capture) == 2
    assert columns(tshark, capture, "sip.Method") == [[""], ["INVITE"]]


def test_tshark_reads_what_the_scapy_layers_craft(tshark, tmp_path):
    identity = sl.AT_IDENTITY(value=b"0001010000000001@example.org")
    eap = sl.EAP_AKA(code="Response", subtype="Identity", attributes=[identity])
    message = (
        IKEv2(init_SPI=b"12345678", exch_type="IKE_AUTH")
        / sl.EapPayload(eap=eap)
        / sl.DeviceIdentity(digits="490154203237518")
        / sl.BackoffTimer(unit="1 min", count=5)
    )
    capture = write_pcap(tmp_path / "capture.pcap", [udp(bytes(message), ports=(500, 500))])
    shown = tshark(capture, tmp_path, "-V")
    for words in ("AKA-Identity", "0001010000000001@example.org", "490154203237518", "5 min"):
        assert words in shown
    assert "Malformed" not in shown


def every_suite():
    for encryption in ENCRYPTIONS.values():
        for integrity in [None] if encryption.icv_size else INTEGRITIES.values():
            mac_key = bytes(range(integrity.key_size if integrity else 0))
            yield CipherKeys(encryption, integrity, bytes(range(encryption.material_size)), mac_key)


def record(folder, table, rows, datagrams):
    (folder / table).write_text("".join(rows))
    with (folder / "capture.pcapng").open("wb") as file:
        writer = PcapngWriter(file)
        for datagram in datagrams:
            writer.write(datagram, 1.7e9)
    capture = folder / "capture.pcapng"
    assert [frame.content.decrypted for frame in decode(capture)[1]] == [True] * len(datagrams)
    return capture


def test_tshark_takes_every_ike_row(tshark, tmp_path):
    rows, datagrams = [], []
    ends = Endpoint("192.0.2.10", 500), Endpoint("198.51.100.10", 500)
    for number, keys in enumerate(every_suite(), 1):
        spi = number.to_bytes(8)
        row = ike_line(IkeKeysMade(spi, spi, keys, keys))
        assert (row is None) == (keys.encryption.mode == "gmac")
        if row:
            message = Message(Header(spi, spi, 35, True, False, 1), [p.IdR.of(2, b"EMERGENCY")])
            (data,) = protect(message, new_cipher(keys), bytes(keys.encryption.iv_size).__bytes__)
            rows.append(row)
            datagrams.append(Datagram(*ends, data))
    capture = record(tmp_path, IKE_TABLE, rows, datagrams)
    checks = ("-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE")
    fields = ("isakmp.id.data.fqdn", "ip.checksum.status", "udp.checksum.status", "_ws.expert")
    seen = columns(tshark, capture, *fields, options=checks)
    assert seen == [["EMERGENCY", "1", "1", ""]] * len(rows)


def test_tshark_takes_every_esp_row_after_a_move_and_nested(tshark, tmp_path):
    ctx = Context(b"seed", 0.0)
    inner = "203.0.113.129", "203.0.113.10"
    echo = build_echo(*inner, Echo(False, 1, 7, b"hello"))
    rows, datagrams, expected = [], [], []
    for number, keys in enumerate(every_suite(), 1):
        outer, nested = (
            OutboundSa(ctx, 0x1000 + number, keys),
            OutboundSa(ctx, 0x2000 + number, keys),
        )
        row = esp_line(EspKeysMade(outer.spi, "192.0.2.10", "198.51.100.10", keys))
        mac = keys.integrity and keys.integrity.name
        assert (row is None) == (keys.encryption.mode in ("ccm", "gmac") or "_" in (mac or ""))
        if row:
            rows += [row, esp_line(EspKeysMade(nested.spi, *inner, keys))]
            good = "0" if mac == "aesxcbc" else "1"  # Wireshark cannot check that one.
            expected += [["7", good], ["7", f"{good},{good}"]]
            moved = Endpoint("192.0.2.99", 40000), Endpoint("198.51.100.10", 4500)
            datagrams.append(Datagram(*moved, outer.seal(build_packet(*inner, 1, echo), 4)))
            packet = build_packet(*inner, ESP, nested.seal(echo, 1))
            ipv6 = Endpoint("2001:db8::1", 0), Endpoint("2001:db8::2", 0)
            datagrams.append(Datagram(*ipv6, outer.seal(packet, 4), ESP))
    capture = record(tmp_path, ESP_TABLE, rows, datagrams)
    seen = columns(tshark, capture, "icmp.seq", "esp.icv_good")
    assert seen == expected
