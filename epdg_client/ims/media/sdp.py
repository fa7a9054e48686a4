"""As much of SDP (RFC 8866) as offer and answer (RFC 3264) need for audio and text."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Endpoint, ip_version, parse_ip

MAX_SDP_SIZE = 16384
MAX_STREAMS = 16

DIRECTIONS = ("sendrecv", "sendonly", "recvonly", "inactive")
INVALID = ".invalid"  # IPv6 has any such name for 0.0.0.0 (RFC 6157 4.1).
UNSPECIFIED = ("0.0.0.0", "::", INVALID)
_STATIC = {0: "PCMU/8000", 3: "GSM/8000", 8: "PCMA/8000", 9: "G722/8000", 18: "G729/8000"}
_MEDIA = re.compile(r"([!-~]+) +([0-9]{1,5})(?:/[0-9]+)? +([!-~]+)((?: +[!-~]+)+)")


class Format(NamedTuple):
    payload_type: int
    encoding: str  # Such as "AMR/8000/1". Empty if it is not named.
    parameters: str = ""

    def named(self) -> dict[str, str]:
        pairs = self.parameters.lower().replace(" ", "").split(";")
        return dict(each.partition("=")[::2] for each in pairs)

    def is_(self, encoding: str) -> bool:
        return self.encoding.lower().removesuffix("/1") == encoding


class Stream(NamedTuple):
    """An m= section. Port 0 refuses it."""

    kind: str
    port: int
    protocol: str
    tokens: tuple[str, ...]  # The format list as written.
    formats: tuple[Format, ...] = ()
    address: str | None = None
    direction: str = "sendrecv"
    bandwidth: int = 0  # b=AS, in kbit/s. It is only written.
    rtcp_bandwidth: int | None = None  # b=RS and b=RR together, in bit/s. 0 turns RTCP off.
    rtcp: Endpoint | None = None  # Where a=rtcp wants the reports (RFC 3605).
    preconditions: tuple[str, ...] = ()  # Its a=curr, a=des and a=conf, without the "a=".


def parse_sdp(data: bytes) -> list[Stream]:
    if len(data) > MAX_SDP_SIZE:
        raise MalformedError(f"the SDP is larger than {MAX_SDP_SIZE} octets")
    lines = [line.strip() for line in data.decode("latin-1").split("\n") if line.strip()]
    if lines[:1] != ["v=0"]:
        raise MalformedError("the SDP does not begin with v=0")
    sections: list[list[str]] = [[]]
    for line in lines:
        if line.startswith("m="):
            sections.append([])
        sections[-1].append(line)
    if len(sections) > 1 + MAX_STREAMS:
        raise MalformedError(f"the SDP has more than {MAX_STREAMS} streams")
    return [_parse_stream(section, sections[0]) for section in sections[1:]]


def _parse_stream(lines: list[str], session: list[str]) -> Stream:
    match = _MEDIA.fullmatch(lines[0], 2)
    if not match or int(match[2]) > 65535:
        raise MalformedError("the SDP has a bad m= line")
    stream = Stream(match[1], int(match[2]), match[3], tuple(match[4].split()))
    if stream.protocol == "RTP/AVP" and stream.port:
        if stream.kind == "audio":
            return _with_details(stream, lines, session)
        if stream.kind == "text":
            with suppress(MalformedError):  # Bad text must not cost the call its audio.
                return _with_details(stream, lines, session)
    return stream


def _with_details(stream: Stream, lines: list[str], session: list[str]) -> Stream:
    if not all(re.fullmatch("[0-9]{1,3}", token) and int(token) < 128 for token in stream.tokens):
        raise MalformedError("the SDP has a payload type that is not 0 to 127")
    encodings, parameters = _attributes(lines, "rtpmap"), _attributes(lines, "fmtp")
    formats = tuple(
        Format(number, encodings.get(number, _STATIC.get(number, "")), parameters.get(number, ""))
        for number in dict.fromkeys(map(int, stream.tokens))
    )
    scope = [*lines, *session]  # The stream's own lines outrank the session's.
    directions = (line[2:] for line in scope if line[:2] == "a=" and line[2:] in DIRECTIONS)
    connection = next((line.split() for line in scope if line.startswith("c=")), [])
    name = connection[2] if len(connection) == 3 else ""
    address = INVALID if f".{name}".lower().endswith(INVALID) else parse_ip(name.strip("[]"))
    if address is None:
        raise MalformedError("the SDP has no c= line with a unicast IP address for its audio")
    senders, others = (_first(scope, f"b={each}: *([0-9]{{1,10}})") for each in ("RS", "RR"))
    rtcp = None
    if named := _first(lines, r"a=rtcp: *([0-9]{1,5})(?: +IN +IP[46] +(\S+))?"):
        host = parse_ip(named[2] or "")
        rtcp = Endpoint(host if host and host not in UNSPECIFIED else address, int(named[1]))
    return stream._replace(
        formats=formats,
        address=address,
        direction=next(directions, "sendrecv"),
        rtcp_bandwidth=int(senders[1]) + int(others[1]) if senders and others else None,
        rtcp=rtcp,
        preconditions=tuple(line[2:] for line in lines if re.match("a=(curr|des|conf):", line)),
    )


def _first(lines: list[str], pattern: str) -> re.Match[str] | None:
    return next(filter(None, map(re.compile(pattern).fullmatch, lines)), None)


def _attributes(lines: list[str], name: str) -> dict[int, str]:
    matches = (re.match(f"a={name}: *([0-9]{{1,3}})[ \t]+(.*)", line) for line in lines)
    return {int(match[1]): match[2] for match in matches if match}


def build_sdp(
    address: str, session_id: int, version: int, streams: Sequence[Stream], *, total: bool
) -> bytes:
    """`total` states the bandwidth for the session too."""
    place = f"IN IP{ip_version(address)} {address}"
    lines = ["v=0", f"o=- {session_id} {version} {place}", "s=-", f"c={place}"]
    if total:
        lines.append(f"b=AS:{sum(each.bandwidth for each in streams)}")
    lines.append("t=0 0")
    for stream in streams:
        lines.append(f"m={stream.kind} {stream.port} {stream.protocol} {' '.join(stream.tokens)}")
        if not stream.port:
            continue
        # With RS of 0, a sender has the share of any other member (RFC 3556 2).
        lines += [f"b=AS:{stream.bandwidth}", "b=RS:0", f"b=RR:{stream.rtcp_bandwidth}"]
        for number, encoding, parameters in stream.formats:
            lines.append(f"a=rtpmap:{number} {encoding}")
            if parameters:
                lines.append(f"a=fmtp:{number} {parameters}")
        if stream.kind == "audio":
            lines += ["a=ptime:20", "a=maxptime:240"]
        lines += [f"a={each}" for each in (*stream.preconditions, stream.direction)]
    return "".join(line + "\r\n" for line in lines).encode()
