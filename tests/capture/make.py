"""Builds captures for the decoder's tests. Scapy does the ESP and the framing."""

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


def write_pcap(path, packets, link_type=101, **options):
    with RawPcapWriter(str(path), **options) as writer:
        writer.linktype = link_type  # As an argument, 0 would be taken for none.
        writer.write_header(None)
        for index, packet in enumerate(packets):
            writer.write_packet(bytes(packet), sec=1000 + index, usec=0)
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

    def lookup(self, name, address):
        answer = DNS(qr=1, qd=DNSQR(qname=name), an=DNSRR(rrname=name, rdata=address))
        self.packets.append(udp(answer, "192.0.2.1", UE, (5353, 40001)))

    def auth(self, sa, payloads, *, epdg=EPDG, response=False, with_key=True):
        spi = sa.to_bytes(8)
        message = Message(Header(spi, spi, 35, not response, response, 1), payloads)
        (data,) = protect(message, new_cipher(self.KEYS), lambda: bytes(8))
        ends = (epdg, UE, (34500, 40000)) if response else (UE, epdg, (40000, 34500))
        self.packets.append(udp(bytes(4) + data, *ends))
        if with_key:
            self.rows[sa] = ike_line(IkeKeysMade(spi, spi, self.KEYS, self.KEYS))

    def write(self):
        (self.folder / "ikev2_decryption_table").write_text("".join(self.rows.values()))
        return write_pcap(self.folder / "scene.pcap", self.packets)
