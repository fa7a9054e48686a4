"""How each field of Settings is spelt, explained and parsed."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from epdg_client.config import values as v

Kind = Literal["value", "repeatable", "flag", "negatable"]
Parser = Callable[[object], object]

CODECS = ("pcmu", "pcma", "amr")
EMERG_REG_RANGES = {"r14": (2, 15), "r18": (8, 20)}  # TS 24.229 table 7.8.1.

# Keys of single commands. One file serves all commands, so each accepts them all.
COMMAND_KEYS = (
    *("regulation", "unknown_imsi", "only", "skip"),
    *("ping", "count", "interval", "hold", "tun", "tun_netns", "tun_route", "tun_dns"),
    *("play", "save_audio", "attaches", "concurrency", "rate", "allow_live_load", "json"),
    *("subscribers", "workers"),
)
# In a file, these are relative to that file.
PATH_KEYS = ("ca", "state", "record", "play", "save_audio", "subscribers")


class Option(NamedTuple):
    """`parser` turns all that was given (for a repeatable option, the list) into the field."""

    name: str
    group: str
    metavar: str
    help: str
    parser: Parser
    kind: Kind = "value"

    @property
    def flag(self) -> str:
        return flag_of(self.name)

    @property
    def variable(self) -> str:
        return "EPDG_" + self.name.upper()


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _value(name: str, metavar: str, parser: Parser, text: str) -> Option:
    return Option(name, "", metavar, text, parser)


def _many(name: str, metavar: str, parser: Parser, text: str) -> Option:
    return Option(name, "", metavar, text, partial(v.parse_list, parse=parser), "repeatable")


def _choice(name: str, choices: str, text: str) -> Option:
    return _value(name, choices, partial(v.parse_choice, choices=choices.split("|")), text)


def _seconds(name: str, low: float, high: float, text: str) -> Option:
    """An infinite `high` allows inf."""
    parser = partial(v.parse_seconds, low=low, high=min(high, _LONG), infinite=high == _INF)
    return _value(name, "S", parser, text)


def _flag(name: str, text: str, kind: Kind = "flag") -> Option:
    return Option(name, "", "", text, v.parse_flag, kind)


_LONG = v.MAX_SECONDS
_INF = float("inf")

# fmt: off
_GROUPS = {
    "Identity": (
        _value("imsi", "DIGITS", v.parse_imsi,
               "IMSI of a software USIM. With no USIM, the attach is IMEI-only."),
        _value("k", "HEX", v.parse_key, "Its key K."),
        _value("opc", "HEX", v.parse_key, "Its OPc."),
        _value("op", "HEX", v.parse_key, "The operator's OP, in place of --opc."),
        _value("sqn", "N", v.parse_sqn,
               "The highest sequence number that it has seen, as 32 or 0x20. Default: 0."),
        _value("res_length", "N", partial(v.parse_integer, low=4, high=16),
               "The octets in its RES, 4 to 16, as the HSS expects. Default: 8."),
        _value("sim", "pcsc[:READER]|at:DEVICE", v.parse_sim,
               "A real card, in a reader or a modem."),
        _value("pin", "DIGITS", v.parse_pin, "The card's PIN. It is tried once."),
        _value("imei", "DIGITS", v.parse_imei,
               "IMEI (14 or 15 digits) or IMEISV (16). Required with no USIM; with one, the "
               "default is a test IMEI."),
        _value("plmn", "MCC-MNC", v.parse_plmn, "Home PLMN; with no USIM, the PLMN to use."),
    ),
    "Selection": (
        _value("country", "MCC|unknown", v.parse_country,
               "Where the phone is. Default: the country of --vplmn, else of --plmn."),
        _value("vplmn", "MCC-MNC", v.parse_plmn,
               "The visited PLMN that it is attached to over 3GPP access."),
        _value("tac", "N", v.parse_field, "Its tracking area code, as 2849 or 0x0b21."),
        _value("tac_5gs", "N", partial(v.parse_field, bits=24), "Its 5GS tracking area code."),
        _value("lac", "N", v.parse_field, "Its location area code."),
        _many("epdg", "NAME|ADDRESS", v.parse_host,
              "Configured ePDG of --plmn. Repeatable, in order."),
        _many("epdg_selection", "PLMN[:area]", v.parse_selection_entry,
              "ePDG selection entry; the PLMN may be 'any'. With :area, use the name of the "
              "tracking or location area. Repeatable, best first."),
        _flag("plain_names", "Try the normal ePDG name after each sos name."),
        _flag("sequential", "Give up on a silent ePDG before trying the next."),
        _flag("forget_unauthenticated", "Keep no lasting bar from an unauthenticated refusal."),
        _many("dns", "ADDRESS[:PORT]", partial(v.parse_endpoint, port=53),
              "Resolver. Repeatable. Default: the system's."),
        _value("local_address", "ADDRESS", v.parse_address,
               "Local address to send from. Default: chosen by the route."),
        _value("ike_port", "PORT", v.parse_port, "The ePDG's IKE port. Default: 500."),
        _value("nat_port", "PORT", v.parse_port, "The ePDG's NAT traversal port. Default: 4500."),
    ),
    "Trust": (
        Option("ca", "", "FILE",
               "CA certificates in PEM, DER or PKCS#7. Repeatable. Default: the system's roots.",
               v.parse_ca, "repeatable"),
        _value("server_name", "NAME", v.parse_host,
               "Name that the ePDG's certificate must hold. Default: the selected name."),
        _flag("insecure", "Accept an ePDG whose certificate cannot be verified."),
        _choice("eap_only", "auto|yes|no",
                "Offer EAP-only authentication. Default: auto, with a USIM and no --ca."),
    ),
    "Request": (
        _value("apn", "NAME|default", v.parse_name,
               "Make a normal attach to this APN, not an emergency attach."),
        _value("idr", "TEXT", v.parse_label, "IDr of an emergency attach. Default: EMERGENCY."),
        _flag("plain_realm", "Leave 'sos.' out of the realm of the NAI."),
        _choice("imei_key", "ascii|spare-zero|14-digits|tbcd|misprint",
                "How the key of an IMEI-only attach is derived. Default: ascii."),
        _choice("ip", "4|6|both", "Inner address families. Default: both."),
        _value("handover_ip4", "ADDRESS", partial(v.parse_address, version=4),
               "IPv4 address held on 3GPP access, to be kept."),
        _value("handover_ip6", "ADDRESS/LEN", v.parse_prefixed_ip6,
               "IPv6 address held on 3GPP access, to be kept."),
        _value("pcscf_attributes", "V4,V6[,...]", v.parse_attribute_pairs,
               "Attribute types that ask for a P-CSCF. Default: 20,21,16389,16390."),
        _value("ike", "PROPOSALS", partial(v.parse_proposals, ike=True),
               "IKE proposals as strongSwan spells them: aes128-sha256-modp2048."),
        _value("esp", "PROPOSALS", partial(v.parse_proposals, ike=False),
               "ESP proposals, likewise: aes128gcm16,aes128-sha256."),
        _seconds("timeout", 0.001, _LONG, "Bound on selection and attach together. Default: 30."),
    ),
    "Tunnel": (
        _value("mtu", "OCTETS", partial(v.parse_integer, low=576, high=9000),
               "MTU of the access network, 576 to 9000. Default: 1400."),
        _flag("mobike", "Offer MOBIKE. Default: on.", "negatable"),
        _flag("reattach", "Attach again if the ePDG dies or cannot follow a move. Default: on.",
              "negatable"),
        _flag("force_udp", "Put ESP in UDP even where there is no NAT."),
        _seconds("child_rekey", 0.01, _LONG, "Time between rekeys of the child SA. Default: 3600."),
        _seconds("ike_rekey", 0.01, _LONG, "Time between rekeys of the IKE SA. Default: 14400."),
        _seconds("liveness", 0, _LONG, "Idle time before a liveness check; 0: never. Default: 60."),
        _seconds("keepalive", 0.01, _LONG, "Time between NAT keepalives. Default: 20."),
    ),
    "Call": (
        _seconds("emerg_reg", 0, _LONG,
                 "Wait for registration, then call anonymously: 2-15 (r18: 8-20). Default: 10."),
        _choice("emerg_reg_rule", "r14|r18",
                "Start emerg-reg at the REGISTER (r14, the default) or the decision to call."),
        _seconds("emerg_request", 5, 15, "Wait for ringing or an answer: 5-15. Default: 10."),
        _seconds("parallel_after", 0, _LONG,
                 "Send the INVITE after this long while registration goes on. Default: off."),
        _flag("anonymous", "Do not register, even with a USIM."),
        _flag("sec_agree", "Offer the ipsec-3gpp security agreement. Default: on.", "negatable"),
        _choice("sip_transport", "auto|udp|tcp",
                "Transport of SIP. Default: auto, TCP for large requests."),
        _many("pcscf", "ADDRESS[:PORT]", partial(v.parse_endpoint, port=5060),
              "P-CSCF to use in place of those that the ePDG gives. Repeatable."),
        _value("location", "LAT,LON[,METRES]", v.parse_location,
               "Location to send in the INVITE; or a geo: URI."),
        _choice("retransmission_allowed", "no|yes|omit",
                "Whether the location may be passed on to others. Default: no."),
        _value("bssid", "MAC", v.parse_bssid, "Access point to report. Default: 00005e005301."),
        _value("cell", "ID", v.parse_cell, "Last cell to report, such as 0010100010000001."),
        _many("codec", "|".join(CODECS), partial(v.parse_choice, choices=CODECS),
              "Codec to offer. Repeatable, best first. Default: all that are installed."),
        _seconds("duration", 0, _INF, "Length of the call; inf is allowed. Default: 5."),
        _flag("ignore_bye_cause", "Do not fail a call that is ended with an abnormal cause."),
        _seconds("linger", 0, _LONG,
                 "Stay attached after the call. Default: 10 in limited service, else 0."),
        _flag("allow_live_call", "Allow a call through an ePDG with a globally routable address."),
    ),
    "Files": (
        _value("state", "FILE", v.parse_path, "Keep the phone switched on between runs."),
        _value("record", "DIR", v.parse_path, "Write the capture, its keys and what replay needs."),
    ),
}
# fmt: on

OPTIONS = tuple(each._replace(group=group) for group, rows in _GROUPS.items() for each in rows)
BY_NAME = {option.name: option for option in OPTIONS}
