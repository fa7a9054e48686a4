"""SIP messages (RFC 3261 7): reading, writing, framing on TCP and one-line descriptions."""

import re
from collections.abc import Iterable, Iterator

from epdg_client.base.errors import MalformedError
from epdg_client.base.text import printable, shown
from epdg_client.ims.sip import fields

MAX_MESSAGE_SIZE = 65_535  # RFC 3261 18.1.1.
MAX_HEADERS = 200

Header = tuple[str, str]

_COMPACT = {
    "c": "Content-Type",
    "e": "Content-Encoding",
    "f": "From",
    "i": "Call-ID",
    "k": "Supported",
    "l": "Content-Length",
    "m": "Contact",
    "s": "Subject",
    "t": "To",
    "v": "Via",
    "x": "Session-Expires",
}
REASONS = {
    100: "Trying",
    180: "Ringing",
    183: "Session Progress",
    200: "OK",
    380: "Alternative Service",
    400: "Bad Request",
    401: "Unauthorized",
    403: "Forbidden",
    405: "Method Not Allowed",
    415: "Unsupported Media Type",
    420: "Bad Extension",
    421: "Extension Required",
    423: "Interval Too Brief",
    424: "Bad Location Information",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    491: "Request Pending",
    494: "Security Agreement Required",
    500: "Server Internal Error",
    503: "Service Unavailable",
    580: "Precondition Failure",
}
_BLANK_LINE = re.compile(rb"\r?\n\r?\n")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_PAIR = re.compile(r"\\[^\r\n]")
_STATUS_LINE = re.compile(r"SIP/2\.0 ([1-6][0-9][0-9])(?: (.*))?", re.I)
_REQUEST_LINE = re.compile(rf"({fields.TOKEN.pattern}) (\S+) SIP/2\.0", re.I)


class SipMessage:
    """A request, or a response if `status` is not 0. `method` of a response is its CSeq's.

    `headers` never holds Content-Length, which `encode` works out.
    """

    __slots__ = ("body", "headers", "method", "reason", "status", "uri")

    def __init__(
        self,
        method: str,
        uri: str = "",
        headers: Iterable[Header] = (),
        body: bytes = b"",
        *,
        status: int = 0,
        reason: str = "",
    ) -> None:
        self.method = method
        self.uri = uri
        self.status = status
        self.reason = reason
        self.headers = list(headers)
        self.body = body

    def __repr__(self) -> str:
        return f"<SipMessage {describe(self)}>"

    def lines(self, name: str) -> list[str]:
        """Return the value of each header line with this name."""
        name = name.lower()
        return [value for each, value in self.headers if each.lower() == name]

    def get(self, name: str) -> str:
        """Return the first line with this name, or ""."""
        return next(iter(self.lines(name)), "")

    def values(self, name: str) -> list[str]:
        """Return the items of a comma-separated header, over all its lines."""
        return [item for line in self.lines(name) for item in fields.split(line, ",")]

    def has(self, name: str, token: str) -> bool:
        return token.lower() in map(str.lower, self.values(name))

    def addresses(self, name: str) -> list[fields.Address]:
        """Return the well-formed addresses of a header such as Contact."""
        found = []
        for value in self.values(name):
            try:
                found.append(fields.address(value))
            except MalformedError:
                continue
        return found

    def tag(self, name: str) -> str:
        """Return the tag of From or To, or ""."""
        return fields.with_parameters(self.get(name))[1].get("tag", "")

    @property
    def call_id(self) -> str:
        return self.get("Call-ID")

    @property
    def cseq(self) -> int:
        return int(self.get("CSeq").split()[0])

    @property
    def via(self) -> fields.Via:
        return fields.via(next(iter(self.values("Via")), ""))

    @property
    def status_text(self) -> str:
        """Such as `403 Forbidden`, safe to show."""
        return f"{self.status} {printable(self.reason[:60])}".rstrip()

    def encode(self) -> bytes:
        start = (
            f"SIP/2.0 {self.status} {self.reason}"
            if self.status
            else f"{self.method} {self.uri} SIP/2.0"
        )
        lines = [start, *(f"{name}: {value}" for name, value in self.headers)]
        lines.append(f"Content-Length: {len(self.body)}")
        # No value, wherever it came from, can start a line of its own.
        head = "\r\n".join(_CONTROL.sub(" ", line) for line in lines)
        return head.encode(errors="surrogateescape") + b"\r\n\r\n" + self.body


def response_to(
    request: SipMessage, status: int, tag: str, headers: Iterable[Header] = (), body: bytes = b""
) -> SipMessage:
    """Build a response (RFC 3261 8.2.6). `tag` is for a To that has none."""
    to = request.get("To")
    if status > 100 and not request.tag("To"):
        to += f";tag={tag}"
    copied = [
        *(("Via", line) for line in request.lines("Via")),
        ("From", request.get("From")),
        ("To", to),
        ("Call-ID", request.call_id),
        ("CSeq", request.get("CSeq")),
    ]
    return SipMessage(
        request.method, "", [*copied, *headers], body, status=status, reason=REASONS[status]
    )


def parse_headers(lines: list[str]) -> list[Header]:
    if len(lines) > MAX_HEADERS:
        raise MalformedError(f"a SIP message has over {MAX_HEADERS} header lines")
    headers: list[Header] = []
    for line in lines:
        name, colon, value = line.partition(":")
        name = name.rstrip(" \t")
        if headers and line[:1] in (" ", "\t"):
            headers[-1] = (headers[-1][0], f"{headers[-1][1]} {line.strip()}".strip())
        elif colon and fields.TOKEN.fullmatch(name):
            headers.append((_COMPACT.get(name.lower(), name), value.strip()))
        else:
            raise MalformedError(f"'{printable(line[:60])}' is not a SIP header")
    return headers


def _has_bare_control(line: str) -> bool:
    """A quoted string may hold any but CR and LF, after a backslash (RFC 3261 25.1)."""
    return _CONTROL.search(fields.QUOTED.sub(lambda m: _PAIR.sub("", m[0]), line)) is not None


def text_lines(head: bytes) -> list[str]:
    lines = re.split(r"\r?\n", head.decode(errors="surrogateescape"))
    if any(_CONTROL.search(line) and _has_bare_control(line) for line in lines):
        raise MalformedError("a SIP header holds a control character")
    return lines


def _parse_head(head: bytes) -> tuple[SipMessage, int | None]:
    """Return the message with no body, and its Content-Length."""
    start, *lines = text_lines(head)
    if match := _STATUS_LINE.fullmatch(start):
        message = SipMessage("", status=int(match[1]), reason=match[2] or "")
    elif (match := _REQUEST_LINE.fullmatch(start)) and fields.is_uri(match[2]):
        message = SipMessage(match[1], match[2])
    else:
        raise MalformedError(f"'{shown(head, 40)}' does not start a SIP message")
    message.headers = parse_headers(lines)
    lengths = [fields.number(line) for line in message.lines("Content-Length")]
    if None in lengths or len(set(lengths)) > 1:
        raise MalformedError("a SIP message has a bad Content-Length")
    message.headers = [each for each in message.headers if each[0].lower() != "content-length"]
    return message, lengths[0] if lengths else None


def _check(message: SipMessage) -> None:
    """Insist on what RFC 3261 8.1.1 demands, so that the properties cannot fail later."""
    for name in ("Via", "From", "To", "Call-ID", "CSeq"):
        if not message.get(name):
            raise MalformedError(f"a SIP message has no {name}")
        if name != "Via" and len(set(message.lines(name))) > 1:
            raise MalformedError(f"a SIP message has more than one {name}")
    fields.address(message.get("From"))
    fields.address(message.get("To"))
    _ = message.via
    cseq = message.get("CSeq").split()
    if len(cseq) != 2 or fields.number(cseq[0]) is None or not fields.TOKEN.fullmatch(cseq[1]):
        raise MalformedError("a SIP message has a bad CSeq")
    if message.cseq >= 2**32:
        raise MalformedError("the CSeq of a SIP message has over 32 bits")
    if message.status:
        message.method = cseq[1]
    elif message.method != cseq[1]:
        raise MalformedError("the CSeq of a SIP request names another method")


def parse(data: bytes) -> SipMessage:
    """Read one datagram, or one message that `SipStream` cut out. Raises MalformedError."""
    if len(data) > MAX_MESSAGE_SIZE:
        raise MalformedError(f"a SIP message is over {MAX_MESSAGE_SIZE} octets")
    data = data.lstrip(b"\r\n")
    blank = _BLANK_LINE.search(data)
    if blank is None:
        raise MalformedError("a SIP message has no end to its headers")
    message, length = _parse_head(data[: blank.start()])
    message.body = data[blank.end() :][:length]
    if len(message.body) < (length or 0):
        raise MalformedError("a SIP body is shorter than its Content-Length")
    _check(message)
    return message


class SipStream:
    """Cuts one direction of a TCP connection into messages (RFC 3261 18.3)."""

    def __init__(self) -> None:
        self._buffer = b""
        self._searched = 0
        self._size: int | None = None

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield each whole message. After a MalformedError the stream is of no more use."""
        self._buffer += data
        while (size := self._size or self._measure()) and len(self._buffer) >= size:
            whole, self._buffer = self._buffer[:size], self._buffer[size:]
            self._size, self._searched = None, 0
            yield whole

    def _measure(self) -> int | None:
        self._buffer = self._buffer.lstrip(b"\r\n")  # Keep-alives (RFC 5626 3.5.1).
        blank = _BLANK_LINE.search(self._buffer, self._searched)
        if blank is None:
            self._searched = max(0, len(self._buffer) - 3)
        else:
            self._size = blank.end() + (_parse_head(self._buffer[: blank.start()])[1] or 0)
        if (self._size or len(self._buffer)) > MAX_MESSAGE_SIZE:
            raise MalformedError(f"a SIP message is over {MAX_MESSAGE_SIZE} octets")
        return self._size


def describe(message: SipMessage) -> str:
    """Return one short, printable line, such as `401 Unauthorized (REGISTER)`."""
    if message.status:
        return f"{message.status_text} ({message.method[:20]})"
    marks = []
    if message.method == "REGISTER":
        if any("sos" in fields.with_parameters(c.uri)[1] for c in message.addresses("Contact")):
            marks.append("sos")
        answer = fields.parameters(
            fields.split(message.get("Authorization").partition(" ")[2], ",")
        )
        if "auts" in answer:
            marks.append("resynchronisation")
        elif answer.get("response"):
            marks.append("AKA response")
    elif message.method == "INVITE" and not message.tag("To"):
        if "anonymous.invalid" in message.get("From"):
            marks.append("anonymous")
        if message.get("Geolocation"):
            marks.append("location")
    line = f"{message.method[:20]} {printable(message.uri[:70])}"
    return f"{line} ({', '.join(marks)})" if marks else line
