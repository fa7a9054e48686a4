"""What a phone tells as it happens: to `on_event`, to the log and to the pytest plugin."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note, Trace
from epdg_client.base.text import printable
from epdg_client.library import transcript
from epdg_client.runtime.hints import in_keywords, with_keywords
from epdg_client.runtime.ladder import ladder_line
from epdg_client.ue.outputs import TunnelEvent
from epdg_client.ue.tunnel import Tunnel

_log = logging.getLogger("epdg_client")


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """A message, a decision or a change of a tunnel. Later releases may add kinds."""

    at: float  # Seconds since the phone was switched on.
    kind: Literal["sent", "received", "note", "warning", "up", "moved", "lost", "down"]
    text: str  # For people: the wording may change.
    protocol: str | None = None  # These two are of a message.
    peer: str | None = None
    tunnel: Tunnel | None = None  # These two are of a tunnel's change.
    error: EpdgError | None = None


def _public(event: Trace | Note | TunnelEvent) -> Event:
    if isinstance(event, Trace):
        return Event(
            at=event.at,
            kind="sent" if event.sent else "received",
            text=printable(event.summary),
            protocol=event.protocol,
            peer=event.peer,
        )
    if isinstance(event, Note):
        text = printable(in_keywords(event.text))
        return Event(at=event.at, kind="warning" if event.warning else "note", text=text)
    text = f"The tunnel to {event.tunnel.epdg} is {event.kind}."
    error = event.error and with_keywords(event.error)
    return Event(at=event.at, kind=event.kind, text=text, tunnel=event.tunnel, error=error)


def log_warning(text: str) -> None:
    _log.warning("%s", in_keywords(text))


def ladder_is_read() -> bool:
    return bool(transcript.wanted) or _log.isEnabledFor(logging.DEBUG)


def listener(
    on_event: Callable[[Event], object] | None = None,
) -> Callable[[Trace | Note | TunnelEvent], None]:
    """Return what hears one phone."""

    def hear(event: Trace | Note | TunnelEvent) -> None:
        line = ladder_line(event) if ladder_is_read() else None
        if line:
            transcript.keep(hear, line)
        if isinstance(event, Note) and event.warning:
            log_warning(event.text)
        elif line:
            _log.debug("%s", line)
        if on_event:
            on_event(_public(event))

    return hear
