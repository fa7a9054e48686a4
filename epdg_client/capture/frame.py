"""What the decoder gives for one packet, and the bounded table that keeps its memory flat."""

from collections import OrderedDict
from typing import NamedTuple, TypeVar

from epdg_client.base.net import Datagram, Endpoint

MAX_REMEMBERED = 4096  # Of each kind: IKE SAs, addresses, TCP streams.

K = TypeVar("K")
V = TypeVar("V")


class Recent(OrderedDict[K, V]):
    """Forgets the entry that was set longest ago, once it is full."""

    def __setitem__(self, key: K, value: V) -> None:
        super().__setitem__(key, value)
        self.move_to_end(key)
        if len(self) > MAX_REMEMBERED:
            self.popitem(last=False)


class Content(NamedTuple):
    """What a datagram holds. All text is printable."""

    protocol: str  # dns, ike, esp or keepalive
    summary: str
    protected: bool = False
    decrypted: bool = False
    inner: str | None = None  # The innermost protocol in ESP, such as icmp, sip or rtp.
    problem: str | None = None  # Why not all of it could be read.
    message: object = None  # A whole IKE `Message`, or the plaintext payload of ESP.


class Frame(NamedTuple):
    number: int  # As in Wireshark. A fragmented IP packet has that of its last fragment.
    time: float  # Seconds since the first packet of the file.
    datagram: Datagram
    from_ue: bool
    content: Content

    def as_dict(self) -> dict[str, object]:
        """Return an item of the JSON result's `frames`."""
        content = self.content
        return {
            "number": self.number,
            "time": round(self.time, 6),
            "source": _address(self.datagram.source),
            "destination": _address(self.datagram.destination),
            "protocol": content.protocol,
            "protected": content.protected,
            "decrypted": content.decrypted,
            "inner": content.inner,
            "summary": content.summary,
            "problem": content.problem,
        }


def _address(endpoint: Endpoint) -> str:
    return str(endpoint) if endpoint.port else endpoint.ip
