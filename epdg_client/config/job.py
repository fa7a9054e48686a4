"""What the phone is asked to do, and where it keeps what comes of it."""

import math
from functools import partial
from typing import Annotated, Literal, NamedTuple

from epdg_client.config import values as v
from epdg_client.config.call_values import parse_dtmf, parse_typed
from epdg_client.config.options import Option, choice, flag, seconds, stored


# fmt: off
class RequestOptions(NamedTuple):
    apn: Annotated[str | None, Option("NAME|default", v.parse_name,
        "Make a normal attach to this APN, not an emergency attach.")] = None
    ip: Annotated[Literal["4", "6", "both"], choice("4|6|both", "Inner address families.")] = "both"
    handover_ip4: Annotated[str | None, Option("ADDRESS", partial(v.parse_address, version=4),
        "IPv4 address held on 3GPP access, to be kept.")] = None
    handover_ip6: Annotated[str | None, Option("ADDRESS/LEN", v.parse_prefixed_ip6,
        "IPv6 address held on 3GPP access, to be kept.")] = None
    timeout: Annotated[float, seconds(0.001, "Bound on selection and attach together.")] = 30.0
    reattach: Annotated[bool, flag("Attach again if the ePDG dies or cannot follow a move.")] = True


class CallOptions(NamedTuple):
    duration: Annotated[float, seconds(0, "Length of the call; inf is allowed.", math.inf)] = 5.0
    dtmf: Annotated[str | None, Option("DIGITS", parse_dtmf,
        "Keys to press once the call is answered: 0-9, *, # and A-D.")] = None
    text: Annotated[str | None, Option("STRING", parse_typed,
        "Real-time text to type once the call is answered.")] = None
    linger: Annotated[float | None, seconds(0,
        "Stay attached after the call. Default: 10 in limited service, else 0.")] = None
    allow_live_call: Annotated[bool, flag(
        "Allow a call that may reach a real emergency centre.")] = False
    guard_stand_ins: Annotated[bool, stored(v.parse_flag)] = True  # Off only in an old recording.
    keep_audio: Annotated[bool, stored(v.parse_flag)] = True  # Off only under load.


class FileOptions(NamedTuple):
    profile: Annotated[str | None, Option("NAME|FILE", v.parse_path,
        "The phone's manner: default, android, samsung or a file. Other options beat it.")] = None
    state: Annotated[str | None, Option("FILE", v.parse_path,
        "Keep the phone switched on between runs.")] = None
    record: Annotated[str | None, Option("DIR", v.parse_path,
        "Write the capture, its keys and what replay needs.")] = None
