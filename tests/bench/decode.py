"""`decode` beside tshark, on one capture of ESP."""

import os
import struct
import subprocess
import time

from epdg_client.base.context import Context
from epdg_client.base.net import UDP, Endpoint
from epdg_client.crypto.algorithms import ENCRYPTIONS, CipherKeys
from epdg_client.crypto.keylog import EspKeysMade
from epdg_client.esp.sa import OutboundSa
from epdg_client.inner.icmp import Echo, build_echo
from epdg_client.inner.ip import ICMP, IPV4, build_packet
from epdg_client.inner.udp import build_udp
from epdg_client.recording.wireshark_keys import ESP_TABLE, esp_line
from tests.bench.figure import Figure
from tests.interop.peerlab.handle import CLIENT

PACKETS = 30_000
OUTER = Endpoint("192.0.2.10", 40000), Endpoint("198.51.100.10", 4500)
INNER = "10.64.0.1", "203.0.113.10"
ETHERNET = bytes.fromhex("020000000001 020000000002 0800")
TSHARK = "tshark -n -o esp.enable_encryption_decode:TRUE -o esp.enable_authentication_check:TRUE -r"


def write_capture(folder, packets):
    """Pings and their replies, under AES-GCM in UDP, with the key table beside them."""
    ways = []
    with (folder / ESP_TABLE).open("w") as table:
        for spi, step in (0x1001, 1), (0x1002, -1):
            keys = CipherKeys(ENCRYPTIONS["aes128gcm16"], None, spi.to_bytes(2) * 10)
            outer, inner = OUTER[::step], INNER[::step]
            table.write(esp_line(EspKeysMade(spi, outer[0].ip, outer[1].ip, keys)))
            ways.append((OutboundSa(Context(b"", 0), spi, keys), outer, inner))
    path = folder / f"{packets}.pcap"
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1))
        for number in range(packets):
            sequence, reply = divmod(number, 2)
            sa, outer, inner = ways[reply]
            echo = build_echo(*inner, Echo(bool(reply), 1, sequence & 0xFFFF, bytes(56)))
            esp = sa.seal(build_packet(*inner, ICMP, echo, ident=sequence), IPV4)
            udp = build_udp(*outer, esp)
            frame = ETHERNET + build_packet(outer[0].ip, outer[1].ip, UDP, udp, ident=sequence)
            file.write(struct.pack("<4I", *divmod(number * 1000, 10**6), *[len(frame)] * 2) + frame)
    return path


def _run(argv, folder, word, lines):
    """Return the seconds that a command takes to give so many lines with the word."""
    environment = {**os.environ, "WIRESHARK_CONFIG_DIR": str(folder)}
    with (folder / "lines.txt").open("w+") as output:
        began = time.perf_counter()
        done = subprocess.run(
            argv, stdout=output, stderr=subprocess.PIPE, env=environment, check=False
        )
        seconds = time.perf_counter() - began
        output.seek(0)
        assert not done.returncode and sum(word in line for line in output) == lines, done.stderr
    return seconds


def _peak_megabytes(folder, packets):
    """GNU time forks from a small process. A child of ours would start with our own peak."""
    peak, capture = folder / "peak.txt", write_capture(folder, packets)
    _run(["time", "-f%M", "-o", peak, CLIENT, "decode", capture], folder, "ICMP echo", packets)
    return int(peak.read_text()) * 1024 / 1e6


def decode(folder, rounds):
    capture, ours, theirs = write_capture(folder, PACKETS), [], []
    for _ in range(1 + 2 * rounds):  # The first pair warms the file cache.
        ours.append(_run([CLIENT, "decode", capture], folder, "ICMP echo", PACKETS))
        theirs.append(_run([*TSHARK.split(), capture], folder, "Echo (ping)", PACKETS))
    yield Figure("`decode`, 30,000 ESP packets", "s", ours[1:], theirs[1:], 1)
    many, few = ([_peak_megabytes(folder, n * PACKETS)] for n in (10, 1))
    yield Figure("Memory of `decode`, 300,000 packets against 30,000", "MB", many, few, 1.1)
