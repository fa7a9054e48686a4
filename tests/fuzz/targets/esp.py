"""ESP into a tunnel, under every cipher: sealed plaintext, damaged packets and raw bytes."""

from epdg_client.base.context import Context
from epdg_client.base.net import UDP, Datagram, Endpoint, pack_ip
from epdg_client.crypto.algorithms import ENCRYPTIONS, Suite
from epdg_client.crypto.cipher import new_cipher
from epdg_client.esp.replay import WINDOW
from epdg_client.esp.sa import OutboundSa
from epdg_client.ike.sa.children import Children, ChildSa
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.switch import Switch
from epdg_client.ike.wire.payloads import Selector
from epdg_client.inner import icmp, ip
from epdg_client.inner.udp import build_udp
from tests.esp.keys import keys
from tests.fuzz.script import pick, script
from tests.inner.link import ADDRESSES

SOURCES = ("esp/*.py", "crypto/cipher.py", "ike/sa/selectors.py")
SEALED, DAMAGED, RAW = range(3)
FROM_PEER = (SEALED, DAMAGED, RAW)
NARROW = 128  # The traffic selectors hold only UDP between two ports.
SPI = b"\0\0\x12\x34"
ENDS = Endpoint("198.51.100.10", 4500), Endpoint("198.51.100.1", 4500)
SUITES = [
    name if each.icv_size else f"{name}-sha256"
    for name, each in ENCRYPTIONS.items()
    if not name.startswith(("aes192", "aes256"))
]


class Scene:
    """A sealed step is a sequence number and the plaintext, with its trailer."""

    def __init__(self, choice):
        self.ctx = Context(b"esp", 0.0, tracing=True)
        self.keys = keys(pick(SUITES, choice % NARROW))
        self.cipher, self.switch = new_cipher(self.keys), Switch(self.ctx)
        path = Path(self.ctx, *ENDS, 1400)
        child = ChildSa(path, Suite(self.keys.encryption), SPI, SPI, (self.keys, self.keys))
        narrow = {"protocol": UDP, "first_port": 7, "last_port": 7} if choice & NARROW else {}
        selectors = (
            tuple(Selector(pack_ip(each), pack_ip(each), **narrow) for each in side)
            for side in zip(*ADDRESSES.values(), strict=True)
        )
        Children(self.switch, path, child, *selectors).on_packet = self.deliver
        self.seen, self.highest, self.delivered, self.reached = {0}, 0, None, False

    def deliver(self, packet):
        self.delivered, self.reached = packet, True

    def receive(self, packet):
        """Return the kinds of drop."""
        self.delivered = None
        self.ctx.dropped.clear()
        self.switch.receive(Datagram(ENDS[1], ENDS[0], packet), floated=True)
        self.ctx.drain()
        return self.ctx.dropped

    def step(self, how, data):
        how, place = min(how % 8, RAW), how // 8
        number, plaintext = data[:4].rjust(4, b"\0"), data[4:]
        plaintext = bytes(-len(plaintext) % self.cipher.block_size) + plaintext
        packet = bytearray(self.cipher.seal(SPI + number, bytes(self.cipher.iv_size), plaintext))
        if how != SEALED:
            packet[-place % len(packet)] ^= 1
            self.receive(data if how == RAW else bytes(packet))
            assert self.delivered is None
            return
        # The window is compared with the plainest model of it: a set.
        sequence = int.from_bytes(number)
        replayed = sequence in self.seen or sequence <= self.highest - WINDOW
        assert ("esp-replayed" in self.receive(bytes(packet))) == replayed
        if self.delivered is not None:
            assert not replayed
            assert self.delivered == plaintext[: -2 - plaintext[-2]]
        self.seen.add(sequence)
        self.highest = max(self.highest, sequence)

    def finish(self):
        pass


def seeds():
    for choice in (*range(len(SUITES)), NARROW):
        scene, steps = Scene(choice), []
        sender = OutboundSa(scene.ctx, int.from_bytes(SPI), scene.keys)
        for near, far in ADDRESSES.values():
            datagram = build_udp(Endpoint(far, 7), Endpoint(near, 7), b"hello")
            cause = ip.build_packet(near, far, UDP, datagram)
            error = icmp.build_error(far, near, icmp.TOO_BIG, cause, mtu=1280)
            for inner in (
                ip.build_packet(far, near, UDP, datagram),
                ip.build_packet(far, near, icmp.icmp_protocol(far), error),
                ip.build_fragments(far, near, UDP, datagram, ident=1, mtu=28)[0],
            ):
                packet = sender.seal(inner, ip.IPV6 if ":" in far else ip.IPV4)
                steps.append((SEALED, packet[4:8] + scene.cipher.open(packet, 8)))
        yield script(
            choice, steps[1], steps[0], steps[0], (DAMAGED, steps[2][1]), (RAW, packet[:20])
        )
        yield script(choice, *steps[2:])
