"""RTCP packets (RFC 3550 6.4 to 6.6)."""

import struct
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.wire import Reader

SR, RR, SDES, BYE = 200, 201, 202, 203
_CNAME = 1
_NTP_EPOCH = 2_208_988_800  # From 1900 to 1970.

_HEADER = struct.Struct("!BBH")
_SENDER = struct.Struct("!QIII")
_BLOCK = struct.Struct("!IB3sIIII")


class SenderInfo(NamedTuple):
    ntp: int
    timestamp: int
    packets: int
    octets: int

    @property
    def middle(self) -> int:
        """Return the part of the time by which a block names this report."""
        return self.ntp >> 16 & 0xFFFFFFFF


class Block(NamedTuple):
    """What a receiver says of one source."""

    ssrc: int
    fraction_lost: int  # In 256ths, since its last report.
    lost: int
    highest: int
    jitter: int  # In timestamp units.
    last_sr: int = 0
    delay: int = 0  # Since that SR, in 1/65536 s.


class Report(NamedTuple):
    """A compound packet."""

    ssrc: int
    sender: SenderInfo | None
    blocks: tuple[Block, ...]
    bye: bool = False


def ntp_time(unix_time: float) -> int:
    return int((unix_time + _NTP_EPOCH) * 2**32) % 2**64


def build_rtcp(report: Report, cname: str) -> bytes:
    def packet(kind: int, count: int, rest: bytes) -> bytes:
        return _HEADER.pack(0x80 | count, kind, 1 + len(rest) // 4) + report.ssrc.to_bytes(4) + rest

    body = b""
    if sender := report.sender:
        body = _SENDER.pack(sender.ntp, *(each % 2**32 for each in sender[1:]))
    for ssrc, fraction, lost, *rest in report.blocks:
        clamped = min(lost, 2**23 - 1).to_bytes(3, signed=True)
        body += _BLOCK.pack(ssrc, fraction, clamped, *(each % 2**32 for each in rest))
    item = bytes([_CNAME, len(cname)]) + cname.encode()
    return (
        packet(SR if sender else RR, len(report.blocks), body)
        + packet(SDES, 1, item + bytes(4 - len(item) % 4))
        + (packet(BYE, 1, b"") if report.bye else b"")
    )


def parse_rtcp(data: bytes) -> Report | None:
    """Only reports and BYE are read. None: it begins with another type, as a keep-alive may."""
    sender, blocks, bye, at = None, [], False, 0
    while at < max(len(data), 1):
        reader = Reader(data[at:], "the RTCP packet")
        first, kind, words = reader.unpack(_HEADER)
        if first >> 6 != 2:
            raise MalformedError(f"the RTCP version is {first >> 6}")
        body, at = Reader(reader.take(4 * words), "the RTCP report"), at + 4 + 4 * words
        bye |= kind == BYE
        if kind in (SR, RR):
            body.take(4)
            if kind == SR:
                sender = SenderInfo(*body.unpack(_SENDER))
            for _ in range(first & 31):
                ssrc, fraction, lost, *rest = body.unpack(_BLOCK)
                blocks.append(Block(ssrc, fraction, int.from_bytes(lost, signed=True), *rest))
    if data[1] not in (SR, RR):
        return None
    return Report(int.from_bytes(data[4:8]), sender, tuple(blocks), bye)
