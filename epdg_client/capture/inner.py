"""Explains what a tunnel holds: ICMP, DNS, SIP over UDP and TCP, and RTP. SIP may have none."""

import functools
import re
import struct

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import UDP, Endpoint
from epdg_client.base.text import printable, shown
from epdg_client.capture.frame import MAX_REMEMBERED, Inner, Recent
from epdg_client.capture.names import DNS_PORT, describe_dns, parse_dns
from epdg_client.capture.packets import FIN, RST, SYN, Segment, ends_of, read_tcp, read_udp
from epdg_client.capture.sip import explain_sip
from epdg_client.ims.sip import message as sip
from epdg_client.inner.icmp import Echo, parse_icmp
from epdg_client.inner.ip import ICMP, ICMPV6, TCP, IpPacket

MAX_EARLY_SEGMENTS = 16  # Of one stream, waiting for a gap to be filled.
MAX_CODEC_NAME = 20
_SIP_START = re.compile(rb"[\r\n]{0,4}(SIP/2\.0 \d|[A-Z]{3,12} \S{1,300} SIP/2\.0\r?\n)")
_RTP = struct.Struct("!xBH")
_RTCP = {200: "sender report", 201: "receiver report", 203: "BYE"}


class BrokenSipError(MalformedError):
    summary = ""  # The start line.


def _parse_sip(data: bytes) -> sip.SipMessage:
    try:
        return sip.parse(data)
    except MalformedError as error:
        broken = BrokenSipError(str(error))
        broken.summary = "SIP " + shown(data.lstrip().splitlines()[0].removeprefix(b"SIP/2.0 "))
        raise broken from None


class _Stream:
    """One direction of a TCP connection that carries SIP."""

    def __init__(self, sequence: int) -> None:
        self.next = sequence
        self.early: dict[int, bytes] = {}
        self.framing = sip.SipStream()

    def ahead(self, sequence: int) -> int:
        return (sequence - self.next + 2**31) % 2**32 - 2**31

    def add(self, segment: Segment) -> list[bytes]:
        """Return the messages that a segment completes. Raises MalformedError."""
        if len(self.early) >= MAX_EARLY_SEGMENTS:
            raise MalformedError("the capture lacks a part of the TCP stream")
        self.early[segment.sequence] = segment.data
        messages: list[bytes] = []
        for sequence in sorted(self.early, key=self.ahead):
            if self.ahead(sequence) > 0:
                break
            fresh = self.early.pop(sequence)[-self.ahead(sequence) :]
            self.next += len(fresh)
            messages += self.framing.feed(fresh)
        return messages


class InnerTraffic:
    def __init__(self) -> None:
        self._streams: Recent[tuple[Endpoint, Endpoint], _Stream] = Recent()
        self._media: Recent[int, dict[int, str]] = Recent()  # By port: the payload types' names.

    def describe(self, packet: IpPacket) -> Inner:
        """Raises MalformedError."""
        source, destination, protocol, _, _ = packet
        if protocol == UDP:
            return self._udp(packet)
        if protocol == TCP:
            return self._tcp(read_tcp(packet))
        sender, receiver = ends_of(source, destination)
        if protocol in (ICMP, ICMPV6):
            what, detail = _icmp(packet)
            return Inner("icmp", f"ICMP {what}, {source} > {destination}", sender, receiver, detail)
        return Inner("ip", f"IP protocol {protocol}, {source} > {destination}", sender, receiver)

    def may_be_sip(self, packet: IpPacket) -> bool:
        """A quick test, for traffic outside a tunnel."""
        if packet.protocol == UDP:
            return bool(_SIP_START.match(packet.payload, 8))
        if packet.protocol != TCP:
            return False
        segment = read_tcp(packet)
        return segment[:2] in self._streams or bool(_SIP_START.match(segment.data))

    def _udp(self, packet: IpPacket) -> Inner:
        (source, destination, data, _), _ = read_udp(packet)
        ends = source, destination
        if _SIP_START.match(data):
            parsed = _parse_sip(data)
            return Inner("sip", self._sip(parsed), *ends, sip=(parsed,))
        ports = source.port, destination.port
        if DNS_PORT in ports and (message := parse_dns(data)):
            return Inner("dns", describe_dns(message), *ends, message)
        route = _route(source, destination)
        if len(data) >= 8 and data[0] >> 6 == 2 and any(port in self._media for port in ports):
            kind, sequence = _RTP.unpack_from(data)
            if 192 <= kind <= 223:  # RFC 5761 4
                return Inner(
                    "rtcp", f"RTCP {_RTCP.get(kind, kind)}, {route}", *ends, {"type": kind}
                )
            codecs = self._media.get(source.port, {}) | self._media.get(destination.port, {})
            codec = codecs.get(kind & 0x7F) or f"payload type {kind & 0x7F}"
            detail = {"payload_type": kind & 0x7F, "sequence": sequence}
            return Inner("rtp", f"RTP {codec} seq {sequence}, {route}", *ends, detail)
        return Inner("udp", f"UDP {len(data)} octets, {route}", *ends)

    def _sip(self, message: sip.SipMessage) -> str:
        line, streams = explain_sip(message)
        for stream in streams:
            if stream.port:
                self._media[stream.port] = self._media[stream.port + 1] = {
                    each.payload_type: printable(each.encoding.partition("/")[0][:MAX_CODEC_NAME])
                    for each in stream.formats
                }
        return line

    def _tcp(self, segment: Segment) -> Inner:
        key = segment.source, segment.destination
        stream = self._streams.pop(key, None)
        if segment.flags & SYN:
            stream = None
        elif _SIP_START.match(segment.data) and (not stream or stream.ahead(segment.sequence) > 0):
            stream = _Stream(segment.sequence)  # The first message, or the first after a gap.
        messages = stream.add(segment) if stream and segment.data else []
        if stream and not segment.flags & (FIN | RST):
            self._streams[key] = stream
        if messages:
            parsed = tuple(map(_parse_sip, messages))
            line = ", then ".join(map(self._sip, parsed)) + " over TCP"
            return Inner("sip", line, *key, sip=parsed, transport="tcp")
        if DNS_PORT in (key[0].port, key[1].port) and (message := parse_dns(segment.data[2:])):
            return Inner("dns", describe_dns(message), *key, message)
        flags = [n for bit, n in ((SYN, "SYN"), (FIN, "FIN"), (RST, "RST")) if segment.flags & bit]
        detail = {"flags": flags, "size": len(segment.data)}
        what = " ".join(flags) or (f"{len(segment.data)} octets" if segment.data else "ACK")
        return Inner("tcp", f"TCP {what}, {_route(*key)}", *key, detail)


@functools.lru_cache(MAX_REMEMBERED)
def _route(source: Endpoint, destination: Endpoint) -> str:
    return f"{source} > {destination}"


def _icmp(packet: IpPacket) -> tuple[str, Echo | dict[str, int]]:
    message = parse_icmp(packet)
    if isinstance(message, Echo):
        return f"echo {'reply' if message.reply else 'request'} seq {message.sequence}", message
    detail = {"type": packet.payload[0], "code": packet.payload[1]}
    if message is None:
        return f"type {packet.payload[0]}", detail
    return f"{message.kind} (MTU {message.mtu})" if message.mtu else message.kind, detail
