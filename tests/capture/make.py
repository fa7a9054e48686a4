"""Builds captures for the decoder's tests. Scapy does the ESP and the framing."""

from itertools import accumulate
from pathlib import Path

from scapy.layers.dns import DNS, DNSQR, DNSRR
from scapy.layers.inet import IP, UDP
from scapy.layers.ipsec import ESP, SecurityAssociation
from scapy.utils import RawPcapWriter

from epdg_client.capture.decode import Decoder
from epdg_client.crypto.algorithms import ENCRYPTIONS, CipherKeys
from epdg_client.crypto.cipher import new_cipher
from epdg_client.crypto.keylog import IkeKeysMade
from epdg_client.ike.wire.message import Header, Message
from epdg_client.ike.wire.payloads import Nonce
from epdg_client.ike.wire.protection import protect
from epdg_client.recording.wireshark_keys import ike_line

THIRD_PARTY = Path(__file__).parents[2] / "pcaps/third-party"
ATTACH = THIRD_PARTY / "emergency-attach"
UE, EPDG = "192.0.2.10", "198.51.100.10"
KEY, MAC_KEY = bytes(range(16)), bytes(range(20))


def decode(capture, keys=None):
    decoder = Decoder(capture, keys)
    return decoder, list(decoder.frames())


def summaries(frames):
    return [frame.content.summary for frame in frames]


def codes(decoder):
    return [warning.code for warning in decoder.warnings]


def write_pcap(path, packets, link_type=101, times=None, **options):
    with RawPcapWriter(str(path), **options) as writer:
        writer.linktype = link_type  # As an argument, 0 would be taken for none.
        writer.write_header(None)
        for index, packet in enumerate(packets):
            sec, usec = divmod(round(1e6 * (1000 + (times[index] if times else index))), 10**6)
            writer.write_packet(bytes(packet), sec=sec, usec=usec)
    return path


def udp(data, source=UE, destination=EPDG, ports=(40000, 4500)):
    return IP(src=source, dst=destination) / UDP(sport=ports[0], dport=ports[1]) / data


def cbc_sa(spi, **options):
    algorithms = {"crypt_algo": "AES-CBC", "crypt_key": KEY, "auth_algo": "HMAC-SHA1-96"}
    return SecurityAssociation(ESP, spi, **{**algorithms, "auth_key": MAC_KEY, **options})


def cbc_row(spi):
    return (
        f'"IPv4","*","*","0x{spi:08x}","AES-CBC [RFC3602]","0x{KEY.hex()}",'
        f'"HMAC-SHA-1-96 [RFC2404]","0x{MAC_KEY.hex()}"\n'
    )


def tunnelled(packet, sa=None):
    """Return the ESP that carries an IP packet in tunnel mode."""
    sa = sa or cbc_sa(0x1001)
    sa.tunnel_header = IP(src=UE, dst=EPDG)
    return bytes(sa.encrypt(IP(bytes(packet)), iv=bytes(sa.crypt_algo.iv_size))[ESP])


class Scene:
    """IKE and DNS between UEs and ePDGs, written with the keys beside it."""

    KEYS = CipherKeys(ENCRYPTIONS["aes128gcm16"], None, bytes(range(20)))

    def __init__(self, folder):
        self.folder = folder
        self.packets = []
        self.rows = {}
        self._pauses = {}

    def lookup(self, name, *addresses):
        records = [DNSRR(rrname=name, rdata=address) for address in addresses]
        answer = DNS(qr=1, qd=DNSQR(qname=name), an=records)
        self.packets.append(udp(answer, "192.0.2.1", UE, (5353, 40001)))

    def auth(self, sa, payloads, *, response=False, with_key=True, exchange=35, number=1, **ends):
        spi = sa.to_bytes(8)
        message = Message(Header(spi, spi, exchange, not response, response, number), payloads)
        (data,) = protect(message, new_cipher(self.KEYS), lambda: bytes(8))
        self._send(data, response, **ends)
        if with_key:
            self.rows[sa] = ike_line(IkeKeysMade(spi, spi, self.KEYS, self.KEYS))

    def init(self, sa, *, response=False, **ends):
        header = Header(sa.to_bytes(8), bytes(8), 34, not response, response, 0)
        self._send(Message(header, [Nonce(bytes(16))]).encode(), response, **ends)

    def _send(self, data, response, epdg=EPDG, ue=UE):
        ends = (epdg, ue, (34500, 40000)) if response else (ue, epdg, (40000, 34500))
        self.packets.append(udp(bytes(4) + data, *ends))

    def wait(self, seconds):
        self._pauses[len(self.packets)] = seconds

    def write(self):
        (self.folder / "ikev2_decryption_table").write_text("".join(self.rows.values()))
        times = list(accumulate(self._pauses.get(n, 0.01) for n in range(len(self.packets))))
        return write_pcap(self.folder / "scene.pcap", self.packets, times=times)
