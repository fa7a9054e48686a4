"""The message ladder of a page. It is HTML rather than SVG, so that long lines wrap."""

from collections.abc import Iterable

from epdg_client.base.events import Note, Trace
from epdg_client.report.cells import cell_html

MAX_RUNGS = 1000  # Beyond that, the middle is left out.
MAX_PEERS = 5  # Later ones share the last line.
_ROLES = {"dns": "DNS", "ike": "ePDG", "sip": "P-CSCF", "icmp": "Host"}


def ladder_html(events: Iterable[object], start: float | None) -> str:
    rungs = [event for event in events if isinstance(event, Trace | Note)]
    if not rungs:
        return '<p class="quiet">No messages.</p>'
    origin = rungs[0].at if start is None else start
    left_out = max(0, len(rungs) - MAX_RUNGS)
    del rungs[MAX_RUNGS // 2 : MAX_RUNGS // 2 + left_out]
    peers = list(dict.fromkeys((r.protocol, r.peer) for r in rungs if isinstance(r, Trace)))
    heads = [(_ROLES.get(protocol, protocol), peer) for protocol, peer in peers]
    if len(heads) > MAX_PEERS:
        heads[MAX_PEERS - 1 :] = [("Others", "")]
    places = {peer: min(index, len(heads)) for index, peer in enumerate(peers, 1)}
    names = "".join(
        f"<div><b>{cell_html(role)}</b><br>{cell_html(peer)}</div>" for role, peer in heads
    )
    lines = [
        f'<div class="ladder" style="--peers:{len(heads) or 1}">',
        f'<div class="rung"><time>ms</time><div class="heads"><b>UE</b>{names}</div></div>',
    ]
    for index, rung in enumerate(rungs):
        if left_out and index == MAX_RUNGS // 2:
            lines.append(_rung("", f'<p class="note">{left_out} rungs are left out here.</p>'))
        if isinstance(rung, Note):
            body = f'<p class="note{" warning" * rung.warning}">{cell_html(rung.text)}</p>'
        else:
            way, words = ("sent", "to") if rung.sent else ("received", "from")
            body = (
                f"<p><span>{cell_html(rung.summary)}</span></p>"
                f'<div class="arrow {way}" style="--to:{places[rung.protocol, rung.peer]}" '
                f'role="img" title="{way} {words} {cell_html(rung.peer)}"></div>'
            )
        lines.append(_rung(cell_html((rung.at - origin) * 1000.0), body))
    return "\n".join([*lines, "</div>"])


def _rung(time: str, body: str) -> str:
    return f'<div class="rung"><time>{time}</time><div class="lines">{body}</div></div>'
