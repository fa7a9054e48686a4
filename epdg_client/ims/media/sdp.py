"""As much of SDP (RFC 8866) as offer and answer (RFC 3264) need for one audio stream."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import ip_version, parse_ip

MAX_SDP_SIZE = 16384
MAX_STREAMS = 16

DIRECTIONS = ("sendrecv", "sendonly", "recvonly", "inactive")
_STATIC = {0: "PCMU/8000", 3: "GSM/8000", 8: "PCMA/8000", 9: "G722/8000", 18: "G729/8000"}
_MEDIA = re.compile(r"([!-~]+) +([0-9]{1,5})(?:/[0-9]+)? +([!-~]+)((?: +[!-~]+)+)")


class Format(NamedTuple):
    payload_type: int
    encoding: str  # Such as "AMR/8000/1". Empty if it is not named.
    parameters: str = ""


class Stream(NamedTuple):
    """An m= section. Port 0 refuses it."""

    kind: str
    port: int
    protocol: str
    tokens: tuple[str, ...]  # The format list as written.
    formats: tuple[Format, ...] = ()
    address: str | None = None
    direction: str = "sendrecv"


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
    kind, port, protocol, tokens = match[1], int(match[2]), match[3], tuple(match[4].split())
    if kind != "audio" or protocol != "RTP/AVP" or not port:
        return Stream(kind, port, protocol, tokens)
    if not all(re.fullmatch("[0-9]{1,3}", token) and int(token) < 128 for token in tokens):
        raise MalformedError("the SDP has a payload type that is not 0 to 127")
    encodings, parameters = _attributes(lines, "rtpmap"), _attributes(lines, "fmtp")
    formats = tuple(
        Format(number, encodings.get(number, _STATIC.get(number, "")), parameters.get(number, ""))
        for number in dict.fromkeys(map(int, tokens))
    )
    scope = [*lines, *session]  # The stream's own lines outrank the session's.
    directions = (line[2:] for line in scope if line[:2] == "a=" and line[2:] in DIRECTIONS)
    connection = next((line.split() for line in scope if line.startswith("c=")), [])
    address = parse_ip(connection[2].strip("[]")) if len(connection) == 3 else None
    if address is None:
        raise MalformedError("the SDP has no c= line with a unicast IP address for its audio")
    return Stream(kind, port, protocol, tokens, formats, address, next(directions, "sendrecv"))


def _attributes(lines: list[str], name: str) -> dict[int, str]:
    matches = (re.match(f"a={name}: *([0-9]{{1,3}})[ \t]+(.*)", line) for line in lines)
    return {int(match[1]): match[2] for match in matches if match}


def audio_stream(port: int, formats: Sequence[Format], direction: str = "sendrecv") -> Stream:
    tokens = tuple(str(each.payload_type) for each in formats)
    return Stream("audio", port, "RTP/AVP", tokens, tuple(formats), None, direction)


def build_sdp(address: str, session_id: int, version: int, streams: Sequence[Stream]) -> bytes:
    place = f"IN IP{ip_version(address)} {address}"
    lines = ["v=0", f"o=- {session_id} {version} {place}", "s=-", f"c={place}", "t=0 0"]
    for stream in streams:
        lines.append(f"m={stream.kind} {stream.port} {stream.protocol} {' '.join(stream.tokens)}")
        if not stream.port:
            continue
        # kbit/s with headers, every 20 ms (TS 26.114 6.2.5). RS and RR of 0 turn RTCP off.
        rate = max(map(_bandwidth, stream.formats)) + (8 if ip_version(address) == 6 else 0)
        lines += [f"b=AS:{rate}", "b=RS:0", "b=RR:0"]
        for number, encoding, parameters in stream.formats:
            lines.append(f"a=rtpmap:{number} {encoding}")
            if parameters:
                lines.append(f"a=fmtp:{number} {parameters}")
        lines += ["a=ptime:20", "a=maxptime:240", f"a={stream.direction}"]
    return "".join(line + "\r\n" for line in lines).encode()


def _bandwidth(offered: Format) -> int:
    if not offered.encoding.startswith("AMR"):
        return 80
    return 30 if "octet-align=1" in offered.parameters else 29
