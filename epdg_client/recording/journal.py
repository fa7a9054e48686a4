"""The lines of a recording's journal, as docs/recordings.md describes them.

The names here are stored in users' files. To rename a class or an attribute, map it here.
"""

import json
import zlib
from typing import Any, NamedTuple

from epdg_client.base.errors import EpdgError
from epdg_client.base.identities import EmergencyNumber, SelectionEntry
from epdg_client.base.net import Endpoint
from epdg_client.config.settings import Settings
from epdg_client.config.stored import dump_settings, restore_settings
from epdg_client.config.values import parse_plmn
from epdg_client.ike.exchanges.trust import RootsQuestion
from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.ims.result import CallResult
from epdg_client.inner.ping import PingResult
from epdg_client.recording import journal_forms as f
from epdg_client.recording.journal_forms import Form, Record, listed, optional
from epdg_client.selection.dns import DnsAnswer, DnsQuestion
from epdg_client.sim import usim
from epdg_client.ue import commands as c
from epdg_client.ue.outputs import Route, RouteQuestion
from epdg_client.ue.report import candidate_as_dict, ping_as_dict
from epdg_client.ue.stored_memory import dump_memory, restore_memory
from epdg_client.ue.tunnel import Tunnel

JOURNAL = "journal.jsonl"
VERSION = 2

_LOCAL = ("sim", "profile", "state", "record")  # Paths and devices, which the handset never sees.
_PROSE = ("message", "hint", "reason", "note")  # A later release may word these better.


def _dump_settings(settings: Settings) -> dict[str, Any]:
    stored = dump_settings(settings.changed(codec=settings.ims_manner.codec or usable_codecs()))
    return {name: value for name, value in stored.items() if name not in _LOCAL}


def _load_settings(data: Any) -> Settings:
    try:
        return restore_settings(data)
    except EpdgError as error:
        raise ValueError(f"is refused: {error.message.rstrip('.')}") from None


def _load_memory(data: Any) -> object:
    f.TABLE.load(data)
    try:
        return restore_memory(data)
    except ValueError as reason:
        raise ValueError(f"is refused: {reason}") from None


def _facts(value: Any) -> Any:
    """Return a result as JSON would, without its sentences."""
    if isinstance(value, dict):
        return {key: _facts(each) for key, each in value.items() if key not in _PROSE}
    return [_facts(each) for each in value] if isinstance(value, list | tuple) else value


def _outcome(value: object) -> Any:
    match value:
        case EpdgError():
            return {"error": value.code}
        case Tunnel():
            return {"tunnel": _facts(value.as_dict())}
        case PingResult():
            return {"ping": ping_as_dict(value)}
        case CallResult():
            heard = {"audio_crc": zlib.crc32(value.audio)}
            return {"call": value.as_dict() | heard, "error": value.error and value.error.code}
        case c.Selection():
            candidates = _facts([candidate_as_dict(each) for each in value.candidates])
            return {"candidates": candidates, "error": value.error and value.error.code}
        case bool():
            return {"confirmed": value}
    return {}


class _Roots(NamedTuple):
    certificates: tuple[bytes, ...]


_SETTINGS = Form(_dump_settings, _load_settings)
_PLMN = f.spelt("a PLMN", str, parse_plmn)
_SELECTION = listed(Record(SelectionEntry, plmn=optional(_PLMN), by_area=f.FLAG).form)
_ISIM = Record(usim.Isim, impi=f.TEXT, domain=optional(f.TEXT), impu=optional(f.TEXT))
CARD = Record(
    usim.CardInfo,
    imsi=f.TEXT,
    mnc_length=optional(f.INTEGER),
    emergency_numbers=listed(Record(EmergencyNumber, number=f.TEXT, categories=f.INTEGER).form),
    epdg_ids=listed(f.TEXT),
    epdg_selection=_SELECTION,
    emergency_epdg_ids=listed(f.TEXT),
    emergency_epdg_selection=_SELECTION,
    warnings=listed(f.TEXT),
    isim=optional(_ISIM.form)._replace(absent=None),
)
COMMANDS = {
    "select": Record(c.Select, emergency=f.FLAG),
    "attach": Record(
        c.Attach,
        apn=optional(f.TEXT),
        ip4=optional(f.TEXT),
        ip6=optional(f.TEXT),
        allow_live=f.FLAG,
    ),
    "join-3gpp": Record(
        c.Join3gpp,
        ip4=optional(f.TEXT),
        ip6=optional(f.TEXT),
        pcscf=listed(f.ADDRESS),
        mtu=f.INTEGER,
        after=f.SPAN,
        handover=f.FLAG,
        release=f.SPAN,
        interface=optional(f.TEXT),
    ),
    "expect-3gpp": Record(c.Expect3gpp, on=f.FLAG),
    "detach": Record(c.Detach),
    "hold": Record(c.Hold, seconds=f.SPAN),
    "ping": Record(
        c.Ping,
        {"count": "number"},
        address=f.TEXT,
        count=f.INTEGER,
        interval=f.SPAN,
        size=f.INTEGER,
        wait=f.SPAN,
    ),
    "move": Record(c.Move, local_address=f.TEXT),
    "network-changed": Record(c.NetworkChanged),
    "rekey": Record(c.Rekey, ike=f.FLAG),
    "check-liveness": Record(c.CheckLiveness),
    "share": Record(c.Share, on=f.FLAG),
    "call": Record(
        c.Call,
        dialled=f.TEXT,
        duration=optional(f.SPAN),
        audio=optional(f.BASE64),
        over=f.one_of("wlan", "3gpp")._replace(absent="wlan"),
        dtmf=optional(f.TEXT)._replace(absent=None),
        text=optional(f.TEXT)._replace(absent=None),
    ),
    "hang-up": Record(c.HangUp),
    "power-cycle": Record(c.PowerCycle),
    "configure": Record(c.Configure, settings=_SETTINGS),
    "change-card": Record(c.ChangeCard, settings=_SETTINGS, card=optional(CARD.form)),
}
QUESTIONS = {
    "dns": Record(DnsQuestion, name=f.TEXT, type=f.TEXT),
    "aka": Record(usim.AkaChallenge, rand=f.HEX, autn=f.HEX),
    "isim-aka": Record(usim.IsimChallenge, rand=f.HEX, autn=f.HEX),
    "route": Record(RouteQuestion, remote=f.TEXT, local=optional(f.TEXT), raw_esp=f.FLAG),
    "roots": Record(RootsQuestion, subjects=listed(f.BASE64)),
}
ANSWERS = {
    "dns": Record(
        DnsAnswer,
        status=f.one_of("records", "none", "no-answer"),
        records=listed(f.TEXT),
        detail=f.TEXT,
        routable=f.FLAG,
    ),
    "aka-success": Record(usim.AkaSuccess, res=f.HEX, ck=f.HEX, ik=f.HEX),
    "aka-sync-failure": Record(usim.AkaSyncFailure, auts=f.HEX),
    "aka-mac-failure": Record(usim.AkaMacFailure),
    "aka-card-failure": Record(usim.CardFailure, reason=f.TEXT),
    "route": Record(
        Route,
        local=optional(Record(Endpoint, ip=f.ADDRESS, port=f.INTEGER).form),
        raw_esp=f.FLAG,
        reason=f.TEXT,
    ),
    "roots": Record(_Roots, certificates=listed(f.BASE64)),
}
_ANSWER = f.choice(ANSWERS)


def _load_answer(data: Any) -> object:
    answer = _ANSWER.load(data)
    return answer.certificates if isinstance(answer, _Roots) else answer


def _dump_answer(answer: Any) -> object:
    return _ANSWER.dump(_Roots(answer) if type(answer) is tuple else answer)


# What the handset gave is only compared, so it is read back as plain JSON.
QUESTION = Form(f.choice(QUESTIONS).dump, f.TABLE.load)
OUTCOME = Form(_outcome, f.TABLE.load)
RESULT = Form(_facts, f.TABLE.load)

_BYTES = {"size": f.INTEGER, "crc": f.INTEGER}
_FRAME = {"frame": f.INTEGER, **_BYTES, "header_crc": f.INTEGER}
LINES: dict[str, dict[str, Form]] = {
    "start": {
        "version": f.INTEGER,
        "release": f.TEXT,
        "seed": f.HEX,
        "epoch": f.TIME,
        "hooked": f.FLAG._replace(absent=False),
        "settings": _SETTINGS,
        "card": optional(CARD.form),
        "memory": Form(dump_memory, _load_memory),
    },
    # Inputs.
    "run": {"at": f.TIME, "id": f.INTEGER, "command": f.choice(COMMANDS)},
    "received": {"at": f.TIME, **_FRAME},
    "received-3gpp": {"at": f.TIME, "packet": f.BASE64},
    "answer": {"at": f.TIME, "id": f.INTEGER, "answer": Form(_dump_answer, _load_answer)},
    "timer": {"at": f.TIME, "due": f.TIME},
    "packets": {"at": f.TIME, "packets": listed(f.BASE64)},
    # Outputs.
    "sent": _FRAME,
    "sent-3gpp": _BYTES,
    "unsent": _BYTES,
    "delivered": _BYTES,
    "asked": {"id": f.INTEGER, "question": QUESTION},
    "finished": {"id": f.INTEGER, "outcome": OUTCOME},
    "end": {"result": RESULT},
    # Both: what a hook was shown, and what it made of that. Only if the two differ.
    "edited": {"number": f.INTEGER, **_BYTES, "message": optional(f.BASE64)},
    # The resolver's, which is outside the handset.
    "dns": _FRAME,
}
_TYPE = {"type": f.one_of(*LINES)}


def dump_line(kind: str, **values: object) -> bytes:
    line = {"type": kind} | {name: form.dump(values[name]) for name, form in LINES[kind].items()}
    return json.dumps(line, separators=(",", ":")).encode() + b"\n"


def load_line(data: Any) -> tuple[str, dict[str, Any]]:
    """Return the type and fields of a line of JSON. Raises ValueError."""
    kind = f.load_fields(_TYPE, data)["type"]
    return kind, f.load_fields(LINES[kind], data)
