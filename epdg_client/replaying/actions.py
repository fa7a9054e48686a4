"""What a captured phone did, as commands for ours."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.base.net import ip_version, pack_ip, unpack_ip
from epdg_client.base.text import printable
from epdg_client.capture.session import Session
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Attribute
from epdg_client.ike.wire.message import Message
from epdg_client.ims.numbers import check_dialled
from epdg_client.lab.epdg import manner as m
from epdg_client.replaying.captured import Round, Transaction, invites, rounds, transactions
from epdg_client.ue import commands as c

GRACE = 2.0  # Seconds by which the network may end a call or a tunnel later than it did.
_REDIAL = 2.0  # An INVITE that follows a refusal within this time is the same call's.
COMMANDS: dict[str, c.Command] = {
    m.CHILD_REKEY: c.Rekey(),
    m.IKE_REKEY: c.Rekey(ike=True),
    m.LIVENESS: c.CheckLiveness(),
    m.DELETE: c.Detach(),
}


class Action(NamedTuple):
    """The times are seconds after the attach."""

    start: float
    end: float
    frame: int
    name: str
    command: c.Command


def first_request(session: Session) -> Message | None:
    return next((each.message for each in session.ike if each.message.find(p.IdI)), None)


def apn_of(session: Session) -> str | None:
    """Return None for an emergency attach."""
    idr, idi = (session.idr or "").lower(), (session.idi or "").lower()
    if not idi or "@sos." in idi or re.search("sos|emerg|911|112", idr):
        return None
    request = first_request(session)
    asked = request and request.find(p.IdR)
    return asked.data.decode(errors="replace") if asked else "default"


def attach_of(session: Session) -> c.Attach:
    """An address in the request marks a handover."""
    request = first_request(session)
    config = (request and request.find(p.Config)) or p.Config(0, ())
    ip4 = [v for v in config.values(Attribute.INTERNAL_IP4_ADDRESS) if len(v) == 4 and any(v)]
    ip6 = [v for v in config.values(Attribute.INTERNAL_IP6_ADDRESS) if len(v) == 17 and any(v[:16])]
    return c.Attach(
        apn_of(session),
        unpack_ip(ip4[0]) if ip4 else None,
        f"{unpack_ip(ip6[0][:16])}/{ip6[0][16]}" if ip6 else None,
    )


def address_kept(session: Session) -> bool | None:
    """Return None unless it was a handover. Of an IPv6 address the prefix counts."""
    _, ip4, ip6, _ = attach_of(session)
    pairs = [
        (held, given or "") for held, given in ((ip4, session.ip4), (ip6, session.ip6)) if held
    ]
    if not pairs or session.outcome != "connected":
        return None
    return all(given and _route(held) == _route(given) for held, given in pairs)


def _route(address: str) -> bytes:
    return pack_ip(address.partition("/")[0])[:8]


def tunnel_rounds(session: Session) -> list[Round]:
    """Return the exchanges after the attach, without the Deletes that only finish a rekey."""
    found, replaced, old_children = [], set[bytes](), 0
    for each in rounds(session) if session.outcome == "connected" else ():
        spi = each.request.message.header.spi_i
        if each.stage == m.CHILD_DELETE and old_children:
            old_children -= 1
        elif not (each.of_attach or spi in replaced):
            found.append(each)
        if each.answer.find(p.Sa):
            old_children += each.stage == m.CHILD_REKEY
            if each.stage == m.IKE_REKEY:
                replaced.add(spi)
    return found


def ending(session: Session) -> Round | None:
    """Return the exchange that ended the tunnel."""
    return next((e for e in tunnel_rounds(session) if e.stage in (m.DELETE, m.CHILD_DELETE)), None)


def calls(session: Session) -> list[list[Transaction]]:
    """Return each call that can be played: its INVITEs, and the BYE or CANCEL that ended it."""
    found: list[list[Transaction]] = []
    for invite in invites(session) if apn_of(session) is None else ():
        last = found[-1][-1] if found else None
        over = last and last.final and invite.request.time - last.final.time > _REDIAL
        if last and not over and not 200 <= last.status < 300:
            found[-1].append(invite)
        elif _dialled(invite):
            found.append([invite])
    ends = [each for each in transactions(session) if each.method in ("BYE", "CANCEL")]
    for call in found:
        call_id = call[-1].request.message.call_id
        call += [each for each in ends if each.request.message.call_id == call_id][:1]
    return found


def _dialled(invite: Transaction) -> str | None:
    uri = invite.request.message.uri
    try:
        return check_dialled(uri) if uri.lower().startswith("urn:") else None
    except InputError:
        return None


def role(address: str, pcscf: Sequence[str], dns: Sequence[str]) -> str:
    """Name an inner address. That of a server which the ePDG gave holds only at that ePDG."""
    name = "P-CSCF" if address in pcscf else "DNS server" if address in dns else None
    return f"the IPv{ip_version(address)} {name}" if name else address


def actions_of(session: Session) -> tuple[list[Action], list[str]]:
    """Return what follows the attach, in order, and a warning for each thing that is left out."""
    zero, left_out = session.decided or 0.0, dict[str, int]()
    actions = [
        Action(
            *(each.time, each.last, each.frame, f"ping {each.address}"),
            c.Ping(
                each.address, each.sent, max((each.last - each.time) / max(each.sent - 1, 1), 1e-3)
            ),
        )
        for each in session.pings
    ]
    for each in tunnel_rounds(session):
        request = each.request
        times = request.time, each.end.time, request.frame
        if request.from_ue and each.stage in COMMANDS:
            actions.append(Action(*times, each.stage, COMMANDS[each.stage]))
        elif request.from_ue:
            left_out.setdefault(f"The phone's {each.stage}", request.frame)
        elif each.stage in (m.DELETE, m.CHILD_DELETE):
            actions.append(Action(*times, "wait for the ePDG's Delete", c.Hold(GRACE)))
    placed = list(_calls(session))
    actions += placed
    begun = {each.request.frame for call in calls(session) for each in call}
    for sip in transactions(session):
        of_a_call = placed and sip.method in ("REGISTER", "CANCEL")
        if sip.request.from_ue and not of_a_call and sip.request.frame not in begun:
            left_out.setdefault(f"The phone's {printable(sip.method)}", sip.request.frame)
    return (
        sorted(
            (each._replace(start=each.start - zero, end=each.end - zero) for each in actions),
            key=lambda each: each.frame,
        ),
        [f"{what} in frame {frame} cannot be played." for what, frame in left_out.items()],
    )


def _calls(session: Session) -> Iterator[Action]:
    """A call begins with the registration that leads to it."""
    registers = [each.request for each in transactions(session) if each.method == "REGISTER"]
    after = 0
    for call in calls(session):
        first, last = call[0].request, call[-1]
        first = next((each for each in registers if after < each.frame < first.frame), first)
        invite = [each for each in call if each.method == "INVITE"][-1]
        end = session.last_time if last is invite else last.request.time
        answered = invite.final.time if invite.final and invite.status < 300 else end
        duration = max(end - answered, 0.0) + (0.0 if last.request.from_ue else GRACE)
        if last is invite and invite.final and invite.status >= 300:
            end = invite.final.time
        dialled = _dialled(call[0]) or ""
        yield Action(first.time, end, first.frame, f"call {dialled}", c.Call(dialled, duration))
        if last.method == "CANCEL":
            yield Action(end - 1e-6, end, last.request.frame, "hang up", c.HangUp())
        after = last.request.frame
