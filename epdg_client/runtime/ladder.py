"""An event as one line of the message ladder."""

from epdg_client.base.events import Note, Trace
from epdg_client.base.text import printable


def ladder_line(event: object) -> str | None:
    if isinstance(event, Trace):
        text = f"{'->' if event.sent else '<-'} {event.peer:<15} {event.summary}"
    elif isinstance(event, Note):
        text = f"{'!!' if event.warning else '  '} {event.text}"
    else:
        return None
    return f"{event.at * 1e3:8.1f} ms {printable(text)}"
