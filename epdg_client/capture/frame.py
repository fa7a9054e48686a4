"""What the decoder gives for one packet, and the bounded table that keeps its memory flat."""

from collections import OrderedDict
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from epdg_client.base.net import Datagram, Endpoint
from epdg_client.capture.salvage import Break
from epdg_client.ike.wire.message import Header
from epdg_client.ims.sip.message import SipMessage
from epdg_client.inner.icmp import Echo

if TYPE_CHECKING:
    from dns.message import Message as DnsMessage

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


class Inner(NamedTuple):
    """An IP packet's traffic, in a tunnel or outside one."""

    protocol: str
    summary: str
    source: Endpoint
    destination: Endpoint
    detail: "Echo | DnsMessage | dict[str, Any] | None" = None
    sip: tuple[SipMessage, ...] = ()
    transport: str = "udp"
    protected: bool = False  # By ESP in transport mode.


class Content(NamedTuple):
    """What a datagram holds. All text is printable."""

    protocol: str  # dns, ike, esp, keepalive or, outside a tunnel, sip
    summary: str
    protected: bool = False
    decrypted: bool = False
    inner: str | None = None  # The innermost protocol in ESP, such as icmp, sip or rtp.
    problem: str | None = None  # Why not all of it could be read.
    message: object = None  # An IKE `Message`, or the plaintext payload of ESP.
    carried: Inner | None = None
    header: Header | None = None  # Of IKE that gave no message.
    broken: Break | None = None  # `message` is only what could be read.
    fragments: int = 1


class Frame(NamedTuple):
    number: int  # As in Wireshark. A fragmented IP packet has that of its last fragment.
    time: float  # Seconds since the first packet of the file.
    datagram: Datagram
    from_ue: bool
    content: Content
    encapsulation: tuple[str, ...] = ()  # The outermost first.
