"""A UICC. It shares no parser or constant with the client: its files are literal."""

from epdg_client.sim.software import SoftwareUsim
from epdg_client.sim.usim import AkaSuccess, AkaSyncFailure
from tests.sim.vectors import VECTORS, octets

IMSI = "001010000000001"
K, OPC, RAND, AUTN, AUTS, RES, CK, IK = octets(
    VECTORS["milenage"]["sets"][0], "k", "opc", "rand", "autn", "auts", "f2", "f3", "f4"
)
USIM = "a0000000871002ffffffff8907090000"
ISIM = "a0000000871004ffffffff8907090000"

# Hex. A list is a file of records.
DIRECTORY = [
    f"6118 4f10{ISIM} 5004 4953494d ffff",
    f"6118 4f10{USIM} 5004 5553494d ffff",
    "ff" * 28,
]
BASIC_FILES = {
    0x6F07: "08 09 10 10 00 00 00 00 10",
    0x6FAD: "00 00 00 02",
    0x6F38: "00" * 13 + "66",  # Services 106, 107, 110 and 111.
    0x6FB7: ["11f2ff 534f53 00", "ffffff ffffff ff", "19f1ff ffffff 06"],
}
EPDG_FILES = {
    0x6FF3: "800d 00" + b"epdg.example".hex() + "8005 01 c0000201" + "ff" * 300,
    0x6FF4: "800c dddddd 0100 00  00f110 0002 01 ffff",
    0x6FF5: "8011 02 20010db8000000000000000000000001 ffff",
    0x6FF6: "8006 002143 0001 00",
}


def tlv(tag, value):
    return bytes((tag, len(value))) + value


def isim_files(impi="ann@a.test", domain="b.test", impus=("sip:+1@c.test", "tel:+1")):
    def text(value):
        return tlv(0x80, value.encode()).ljust(80, b"\xff").hex()

    return {0x6F02: text(impi), 0x6F03: text(domain), 0x6F04: [text(each) for each in impus]}


class Emulator:
    """`style` is how data comes back:

    t0: after 61xx, and only to a command of the exact length (6Cxx). t1: at once, if the command
    has an Le. direct: at once, as from a modem that sends GET RESPONSE itself.
    """

    def __init__(self, files=(), *, style="t0", pin=None, tries=3, piece=256, opc=OPC, **usim):
        self.usim = SoftwareUsim(IMSI, K, opc, **usim)
        self.root = {0x2F00: DIRECTORY}
        self.files = {**BASIC_FILES, **dict(files)}
        self.aid = bytes.fromhex(USIM)
        self.style, self.piece = style, piece  # `piece` is the most that GET RESPONSE gives.
        self.pin, self.tries, self.pin_reference = pin, tries, 0x01
        self.isim = self.isim_files = None
        self.free_channels = [1, 2, 3]
        self.script = {}  # The start of a command in hex: a reply in hex, or a function for one.
        self.log = []
        self.reset()

    def with_isim(self, files=None, k=K, opc=OPC, **options):
        self.isim, self.isim_files = SoftwareUsim(IMSI, k, opc, **options), files or isim_files()
        return self

    def reset(self):
        self.channel, self.channels = 0, {0: None}  # What is selected on each that is not in use.
        self.directory, self.file, self.pending, self.verified = self.root, None, b"", False

    @property
    def pins_seen(self):
        return [command[5:] for command, _ in self.log if command[1] == 0x20 and command[5:]]

    def __call__(self, command):
        scripted = next((v for k, v in self.script.items() if command.hex().startswith(k)), None)
        if callable(scripted):
            scripted = scripted()
        reply = self._answer(command) if scripted is None else bytes.fromhex(scripted)
        self.log.append((command, reply))
        return reply

    def _answer(self, command):
        cla, ins, p1, p2, *body = command
        data = bytes(body[1 : 1 + body[0]]) if len(body) > 1 else b""
        after = body[1 + len(data) :] if data else body
        if self.style == "t1":
            framed = len(after) == (ins != 0x20 and (ins, p2) != (0xA4, 0x0C) and p1 != 0x80)
        else:
            framed = len(after) == (not data)
        if not framed or (data and len(data) != body[0]):
            return b"\x67\x00"
        if ins == 0x70 and cla == 0:
            return self._manage_channel(p1, p2)
        channel = cla if cla < 4 else cla - 0x3C if cla >> 4 == 4 else None
        if channel not in self.channels:
            return b"\x6e\x00" if channel is None else b"\x68\x81"
        self._switch_to(channel)
        handlers = {0xA4: self._select, 0x20: self._verify, 0x88: self._authenticate}
        readers = {0xB0: self._read_binary, 0xB2: self._read_record, 0xC0: self._get_response}
        if ins not in handlers | readers:
            return b"\x6d\x00"
        if ins in readers:
            return readers[ins](p1, p2, after[0] or 256)
        self.pending = b""
        return handlers[ins](p1, p2, data)

    def _switch_to(self, channel):
        self.channels[self.channel] = self.directory, self.file
        self.channel, (self.directory, self.file) = channel, self.channels[channel]

    def _manage_channel(self, p1, p2):
        self._switch_to(0)
        if p1 == 0x80:
            del self.channels[p2]
            self.free_channels.insert(0, p2)
            return b"\x90\x00"
        if not self.free_channels:
            return b"\x6a\x81"
        self.channels[channel := self.free_channels.pop(0)] = self.root, None
        return bytes((channel, 0x90, 0x00))

    def _give(self, data):
        if self.style != "t0":
            return data + b"\x90\x00"
        self.pending = data
        return bytes((0x61, min(len(data), self.piece)))

    def _get_response(self, p1, p2, le):
        ready = min(len(self.pending), self.piece)
        if le != ready:
            return bytes((0x6C, ready)) if ready else b"\x69\x85"
        data, rest = self.pending[:le], self.pending[le:]
        self.pending = b""
        return data + (self._give(rest) if rest else b"\x90\x00")

    def _select(self, p1, p2, data):
        if (p1, data) == (0, b"\x3f\x00"):
            self.directory, self.file, fields = self.root, None, tlv(0x82, b"\x78\x21")
        elif p1 == 4 and self.aid.startswith(data):
            self.directory, self.file = self.files, None
            # The second key, PIN2, is always on. The first is on if the card has a PIN.
            keys = tlv(0x90, b"\xc0" if self.pin else b"\x40")
            keys += tlv(0x83, bytes((self.pin_reference,))) + tlv(0x83, b"\x81")
            fields = tlv(0x82, b"\x78\x21") + tlv(0x84, self.aid) + tlv(0xC6, keys)
        elif p1 == 4 and self.isim and bytes.fromhex(ISIM).startswith(data):
            self.directory, self.file, fields = self.isim_files, None, tlv(0x82, b"\x78\x21")
        elif p1 == 0 and self.directory.get(int.from_bytes(data)) is not None:
            self.file = int.from_bytes(data)
            content = self.directory[self.file]
            descriptor, size = b"\x41\x21", len(bytes.fromhex("".join(content)))
            if isinstance(content, list):
                descriptor = bytes((0x42, 0x21, 0, size // len(content), len(content)))
            fields = tlv(0x82, descriptor) + tlv(0x83, data) + tlv(0x80, size.to_bytes(2))
        else:
            return b"\x6a\x82"
        return b"\x90\x00" if p2 == 0x0C else self._give(tlv(0x62, fields))

    @property
    def _locked(self):
        return self.pin is not None and not self.verified

    def _read_binary(self, p1, p2, le):
        if not isinstance(self.directory.get(self.file), str):
            return b"\x69\x81"
        if self._locked and self.file != 0x6FAD:
            return b"\x69\x82"
        rest = bytes.fromhex(self.directory[self.file])[p1 << 8 | p2 :]
        if not rest:
            return b"\x6b\x00"
        return rest[:le] + b"\x90\x00" if le <= len(rest) else bytes((0x6C, len(rest)))

    def _read_record(self, p1, p2, le):
        records = self.directory.get(self.file)
        if not isinstance(records, list) or p2 != 4 or not 1 <= p1 <= len(records):
            return b"\x6a\x83"
        record = bytes.fromhex(records[p1 - 1])
        return record + b"\x90\x00" if le == len(record) else bytes((0x6C, len(record)))

    def _verify(self, p1, p2, data):
        if p2 != self.pin_reference or self.pin is None:
            return b"\x6a\x88"
        if data and not self.tries:
            return b"\x69\x83"
        if data == self.pin.encode() + b"\xff" * (8 - len(self.pin)):
            self.verified, self.tries = True, 3
            return b"\x90\x00"
        self.tries -= bool(data)
        return bytes((0x63, 0xC0 | self.tries))

    def _authenticate(self, p1, p2, data):
        if self.directory is self.root:
            return b"\x69\x85"
        if self._locked:
            return b"\x69\x82"
        if (p2, len(data), data[0], data[17]) != (0x81, 34, 16, 16):
            return b"\x98\x64"
        application = self.usim if self.directory is self.files else self.isim
        answer = application.authenticate(data[1:17], data[18:])
        if isinstance(answer, AkaSyncFailure):
            return self._give(tlv(0xDC, answer.auts))
        if isinstance(answer, AkaSuccess):
            values = answer.res, answer.ck, answer.ik, bytes(8)
            return self._give(b"\xdb" + b"".join(bytes((len(v),)) + v for v in values))
        return b"\x98\x62"


class Wire:
    """A link straight to an emulator."""

    def __init__(self, card):
        self.card, self.t0 = card, card.style != "t1"

    def transmit(self, command, timeout):
        return self.card(command)

    def close(self):
        pass
