"""Reads a capture as a stream of explained frames. Memory does not grow with the file."""

import functools
import ipaddress
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from epdg_client.base.errors import EpdgError, InputError, MalformedError
from epdg_client.base.net import ESP, UDP, Datagram, Endpoint
from epdg_client.base.text import printable
from epdg_client.capture import layers
from epdg_client.capture.esp import HEADER_SIZE, EspReader, describe_header
from epdg_client.capture.flows import Flows
from epdg_client.capture.frame import MAX_REMEMBERED, Content, Frame, Recent
from epdg_client.capture.ike import IkeReader, header_of, looks_like_ike
from epdg_client.capture.inner import BrokenSipError, InnerTraffic
from epdg_client.capture.keying.problems import KeyProblems
from epdg_client.capture.keying.tables import KeyTables
from epdg_client.capture.layers import Layer
from epdg_client.capture.names import Names
from epdg_client.capture.packets import IpReader, read_tcp, read_udp
from epdg_client.capture.rules.findings import MAX_FINDINGS, Finding
from epdg_client.capture.rules.judge import Judge
from epdg_client.capture.session import Session
from epdg_client.capture.sip import Sides
from epdg_client.capture.skipped import Skipped, kind_of_packet
from epdg_client.capture.tracker import Tracker
from epdg_client.ike.wire.constants import KEEPALIVE, NON_ESP_MARKER, Exchange, name_of
from epdg_client.ike.wire.message import is_protected
from epdg_client.inner.ip import TCP, IpPacket
from epdg_client.recording import links
from epdg_client.recording.capture_file import (
    NO_LINK,
    DamagedCaptureError,
    Record,
    capture_in,
    read_records,
)

IKE_PORT, NAT_T_PORT = 500, 4500
MAX_WRAPPERS = 8
_CAPWAP = 253  # A protocol number for experiments keeps its fragments apart from those of IP.
_SNAPPED = "the capture holds only the start of this packet"
_FAILURES = ("wrong-capture-key", "key-unusable", "no-key-fits", "nothing-to-decode")


class Decoder:
    """Iterate over `frames()` once. `sessions`, `findings`, `warnings` and `error` are then set.

    `keys` is a strongSwan log or the folder of Wireshark's tables; by default, the capture's.
    `keep` picks the sessions that hold on to their messages. Raises InputError.
    """

    def __init__(
        self,
        capture: Path,
        keys: Path | None = None,
        keep: Callable[[Session], bool] = lambda _: False,
    ) -> None:
        self.packets = 0
        self.skipped = Skipped()
        self.findings: list[Finding] = []
        self.warnings: list[EpdgError] = []
        self.error: EpdgError | None = None
        self._capture = capture
        self._keys = KeyTables.find(capture, keys)
        self._problems = KeyProblems(self._keys)
        self._ip = IpReader()
        self._flows = Flows()
        self._names = Names()
        self._ike = IkeReader(self._keys, self._problems)
        self._esp = EspReader(self._keys, self._problems)
        self._clear = InnerTraffic()
        self._sides = Sides()
        self._judge = Judge(self._names)
        self._tracker = Tracker(self._names, keep, self._judge.on_ike, self._judge.on_sip)
        self.sessions = self._tracker.sessions
        self._epdgs: Recent[Endpoint, None] = Recent()  # With port 0 too, for ESP without UDP.
        self._nat_t: Recent[tuple[Endpoint, Endpoint], None] = Recent()
        self._unknown_links: Counter[int] = Counter()
        self._snapped = 0
        self._understood = self._decrypted = False
        self._first_problem = ""

    def frames(self) -> Iterator[Frame]:
        """Yield IKE, ESP, SIP, keep-alives and the DNS of ePDG selection; skip all else."""
        start, time, whole = 0.0, 0.0, True
        try:
            for record in read_records(self._capture):
                self.packets += 1
                if self.packets == 1:
                    start = record.time
                self._problems.frame, time = self.packets, record.time - start
                if datagram := self._flows.find(record):
                    yield self._frame(datagram, self._esp.read(datagram, time), time, ())
                    continue
                for frame in self._record(record, time):
                    if isinstance(frame, str):
                        self.skipped.add(frame)
                        continue
                    content = frame.content
                    if content.protocol == "esp" and content.decrypted and not frame.encapsulation:
                        self._flows.learn(record, frame.datagram)
                    yield frame
        except DamagedCaptureError as error:
            whole = False
            self._warn(
                "capture-cut-short",
                f"The capture {error} after packet {self.packets}.",
                "Copy or capture the file again for the rest.",
            )
        self._conclude(time, whole)

    def _record(self, record: Record, time: float) -> list[Frame | str]:
        """Return the frames, and the kind of each packet that is skipped."""
        link_type, snapped = record.link_type, len(record.data) < record.wire_size
        if links.is_known(link_type):
            layer = layers.of_link(link_type, record.data)
        elif link_type in layers.WLAN_LINKS:
            layer = Layer(layers.WLAN_LINKS[link_type], record.data)
        elif link_type == NO_LINK:
            return ["not a packet"]
        else:
            self._unknown_links[link_type] += 1
            return [f"link type {link_type}"]
        return self._unwrap(layer, time, snapped, (), None)

    def _unwrap(
        self,
        layer: Layer,
        time: float,
        snapped: bool,
        around: tuple[str, ...],
        outer: IpPacket | None,
    ) -> list[Frame | str]:
        if len(around) > MAX_WRAPPERS:
            return ["too many tunnels"]
        if layer.part and outer:
            part = IpPacket(outer.source, outer.destination, _CAPWAP, layer.data, layer.part)
            if (whole := self._ip.join(part, time)) is None:
                return ["CAPWAP fragment"]
            layer = Layer(layer.kind, whole.payload)
        if layer.kind == "Ethernet":
            layer = layers.of_link(links.ETHERNET, layer.data)
        if layer.kind == layers.IP:
            return self._packet(layer.data, time, snapped, around)
        if layer.kind not in layers.WRAPPERS:
            return [layer.kind]
        from epdg_client.capture.tunnels import peel

        around = (*around, layer.kind)
        try:
            return [
                found
                for carried in peel(layer)
                for found in self._unwrap(carried, time, snapped, around, outer)
            ]
        except MalformedError:
            return ["malformed"]

    def _packet(
        self, data: bytes, time: float, snapped: bool, around: tuple[str, ...]
    ) -> list[Frame | str]:
        try:
            if (packet := self._ip.read(data, time)) is None:
                return ["IP fragment"]
            found = self._read(packet, time, snapped)
        except MalformedError:
            return ["malformed"]  # Too broken to tell whose it is.
        if found:
            return [self._frame(*found, time, around)]
        if (tunnel := layers.of_packet(packet)) is None:
            return [kind_of_packet(packet)]
        if tunnel.kind == layers.IP:
            around = (*around, "IP in IP")
        return self._unwrap(tunnel, time, snapped, around, packet)

    def _frame(
        self, datagram: Datagram, content: Content, time: float, around: tuple[str, ...]
    ) -> Frame:
        self._decrypted |= content.decrypted
        if content.problem and not content.decrypted:
            self._first_problem = self._first_problem or f"Frame {self.packets}: {content.problem}."
        elif content.protocol != "keepalive":
            self._understood = True
        if content.problem == _SNAPPED:
            self._snapped += 1
        from_ue = self._from_ue(datagram, content)
        frame = Frame(self.packets, time, datagram, from_ue, content, around)
        if content.problem or content.header:
            self._judge.on_unread(frame)
        self._tracker.see(frame)
        return frame

    def _read(
        self, packet: IpPacket, time: float, snapped: bool
    ) -> tuple[Datagram, Content] | None:
        content: Content | None
        if packet.protocol == UDP:
            datagram, whole = read_udp(packet)
            content = self._read_udp(datagram, time, whole)
        elif packet.protocol == ESP:
            ends = Endpoint(packet.source, 0), Endpoint(packet.destination, 0)
            datagram = Datagram(*ends, packet.payload, ESP)
            content = self._read_esp(datagram, time, not snapped)
        elif packet.protocol == TCP:  # DNS, after a truncated answer.
            source, destination, _, _, data = read_tcp(packet)
            datagram = Datagram(source, destination, data[2:], TCP)
            framed = int.from_bytes(data[:2]) == len(data) - 2
            content = self._names.read(datagram) if framed else None
        else:
            return None
        if content is None and self._clear.may_be_sip(packet):
            content = self._read_sip(packet, snapped)
        return (datagram, content) if content else None

    def _read_sip(self, packet: IpPacket, snapped: bool) -> Content | None:
        try:
            found = self._clear.describe(packet)
        except MalformedError as error:
            summary = error.summary if isinstance(error, BrokenSipError) else "SIP"
            return Content("sip", summary, problem=_SNAPPED if snapped else f"malformed: {error}")
        return Content("sip", found.summary, inner="sip", carried=found) if found.sip else None

    def _read_udp(self, datagram: Datagram, time: float, whole: bool) -> Content | None:
        """Any port will do: a test ePDG that runs without root cannot have 500."""
        source, destination, data, _ = datagram
        ports = source.port, destination.port
        flow = (source, destination) if source < destination else (destination, source)
        nat_t = NAT_T_PORT in ports or flow in self._nat_t
        marked = data[:4] == NON_ESP_MARKER
        if marked and looks_like_ike(data[4:], exact=not nat_t):
            self._nat_t[flow] = None
            return self._read_ike(datagram, data[4:], whole)
        if looks_like_ike(data, exact=IKE_PORT not in ports):
            return self._read_ike(datagram, data, whole)
        if nat_t and data == KEEPALIVE:
            return Content("keepalive", "NAT keep-alive")
        if content := self._names.read(datagram):
            return content
        spi = int.from_bytes(data[:4])
        if len(data) > HEADER_SIZE and not marked and (nat_t or self._keys.names_spi(spi)):
            return self._read_esp(datagram, time, whole)
        return None

    def _read_ike(self, datagram: Datagram, data: bytes, whole: bool) -> Content:
        if data[18] in (Exchange.IKE_SA_INIT, Exchange.IKE_AUTH):
            epdg = datagram.source if data[19] & 0x20 else datagram.destination
            self._epdgs[epdg] = self._epdgs[Endpoint(epdg.ip, 0)] = None
        if not whole:
            name, header = name_of(Exchange, data[18]), header_of(data)
            return Content("ike", name, is_protected(data), problem=_SNAPPED, header=header)
        return self._ike.read(data)

    def _read_esp(self, datagram: Datagram, time: float, whole: bool) -> Content:
        if not whole:
            return Content("esp", describe_header(datagram.data), True, problem=_SNAPPED)
        return self._esp.read(datagram, time)

    def _from_ue(self, datagram: Datagram, content: Content) -> bool:
        source, destination, data, _ = datagram
        if content.protocol == "dns":
            return not data[2] & 0x80
        if destination in self._epdgs or source in self._epdgs:
            return destination in self._epdgs
        if content.carried and content.carried.sip:
            return self._sides.from_phone(content.carried)
        return _likeness_to_ue(source) > _likeness_to_ue(destination)

    def _warn(self, code: str, message: str, hint: str) -> None:
        self.warnings.append(EpdgError(code, message, hint))

    def _conclude(self, end: float, whole: bool) -> None:
        incomplete = self._ip.finish() + self._esp.finish()
        self._tracker.finish(end, whole=whole)
        self.findings = self._judge.finish(whole=whole and not incomplete)
        self.warnings += self._problems.summary()
        for link_type, count in self._unknown_links.items():
            self._warn(
                "link-type-unknown",
                f"Link type {link_type} is not supported, so {count} packets were skipped.",
                "Capture on an Ethernet, `any`, loopback, raw IP or radiotap interface.",
            )
        if not self._understood and layers.ENCRYPTED_WLAN in self.skipped.as_dict():
            self._warn(
                "wlan-encrypted",
                "The 802.11 frames are encrypted.",
                "Capture on an open network or behind the access point, or run airdecap-ng first.",
            )
        if self._snapped:
            self._warn(
                "packets-snapped",
                f"The capture holds only the start of {self._snapped} packets.",
                "Capture whole packets, as with `tcpdump -s 0`.",
            )
        if incomplete:
            self._warn(
                "fragments-missing",
                f"{incomplete} IP packets were skipped, since the capture lacks some fragments.",
                "The path dropped them, or a capture filter did: one by port takes only the first.",
            )
        if left_out := self._tracker.count - len(self.sessions):
            self._warn(
                "sessions-left-out",
                f"The last {left_out} sessions are judged, but not listed.",
                "Split the capture to see them all.",
            )
        if left_out := self._judge.findings.left_out:
            self._warn(
                "findings-left-out",
                f"{left_out} findings are left out: "
                f"each rule lists at most {MAX_FINDINGS} of each verdict.",
                "Split the capture to see them all.",
            )
        if not self._decrypted and (useless := self._problems.none_fits()):
            self.warnings.append(useless)
        if not self._understood:
            self._understood_nothing()
        if broken := [finding for finding in self.findings if finding.verdict == "fail"]:
            first = broken[0]
            self.error = EpdgError(
                "rule-broken",
                f"Frame {first.frame} breaks {first.clause}. {first.evidence}",
                "The findings list each rule with its frame.",
            )
        else:
            self.error = next((each for each in self.warnings if each.code in _FAILURES), None)

    def _understood_nothing(self) -> None:
        message = f"None of the {self.packets} packets is IKEv2, ESP, SIP or DNS for an ePDG."
        if self._first_problem:
            message = f"None of the {self.packets} packets could be read. {self._first_problem}"
        elif not self.packets:
            message = "The capture holds no packet."
        hint = "Capture between the UE and the ePDG, or strip any other tunnel from the packets."
        if self.warnings:  # What went wrong first is the better lead.
            hint = self.warnings[0].hint
        self._warn("nothing-to-decode", f"{message} {self.skipped.sentence()}".rstrip(), hint)


def read_sessions(capture: Path, keys: Path | None, number: int | None = None) -> list[Session]:
    """Return each attach with its messages, or only the one with this number. Raises InputError."""
    capture = capture_in(capture)
    decoder = Decoder(capture, keys, lambda session: number in (None, session.number))
    for _ in decoder.frames():
        pass
    attaches = [each for each in decoder.sessions if each.epdg]
    name = printable(str(capture))
    if not attaches:
        raise InputError(
            "no-session",
            f"{name} holds no attach.",
            "Capture between the phone and the ePDG, from the first IKE_SA_INIT.",
        )
    if chosen := [each for each in attaches if number in (None, each.number)]:
        for each in chosen:
            each.flaws = decoder.warnings
        return chosen
    raise InputError(
        "no-session",
        f"{name} has no attach with the number {number}.",
        "`epdg-client decode` lists its sessions.",
    )


@functools.lru_cache(MAX_REMEMBERED)
def _likeness_to_ue(end: Endpoint) -> tuple[bool, bool, int, str]:
    """A guess for a capture that begins after the attach. The two directions never agree."""
    private = ipaddress.ip_address(end.ip).is_private
    return end.port not in (IKE_PORT, NAT_T_PORT), private, end.port, end.ip
