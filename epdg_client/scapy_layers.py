"""Scapy layers for the notifies of TS 24.302 clause 8 and for EAP-AKA (RFC 4187, RFC 5448).

Importing this module binds them into Scapy's IKEv2 and EAP layers. They share no code with the
client's own parsers, so each can check the other. Lengths left as None are computed.
"""

# Scapy declares a layer's fields as a list on its class.
# ruff: noqa: RUF012

import types
from typing import Any, ClassVar

from scapy.contrib.ikev2 import IKEv2_EAP, IKEv2_Notify, IKEv2_Payload, IKEv2NotifyMessageTypes
from scapy.fields import (
    BitEnumField,
    BitField,
    ByteEnumField,
    ByteField,
    Field,
    FieldLenField,
    FlagsField,
    PacketField,
    PacketListField,
    ShortEnumField,
    ShortField,
    StrLenField,
    XStrField,
    XStrFixedLenField,
    XStrLenField,
)
from scapy.layers.eap import EAP, eap_codes, eap_types
from scapy.packet import Packet

NOTIFY_TYPES = {
    8192: "PDN_CONNECTION_REJECTION",
    8193: "MAX_CONNECTION_REACHED",
    8241: "SEMANTIC_ERROR_IN_THE_TFT_OPERATION",
    8242: "SYNTACTICAL_ERROR_IN_THE_TFT_OPERATION",
    8244: "SEMANTIC_ERRORS_IN_PACKET_FILTERS",
    8245: "SYNTACTICAL_ERRORS_IN_PACKET_FILTERS",
    9000: "NON_3GPP_ACCESS_TO_EPC_NOT_ALLOWED",
    9001: "USER_UNKNOWN",
    9002: "NO_APN_SUBSCRIPTION",
    9003: "AUTHORIZATION_REJECTED",
    9006: "ILLEGAL_ME",
    10500: "NETWORK_FAILURE",
    11001: "RAT_TYPE_NOT_ALLOWED",
    11005: "IMEI_NOT_ACCEPTED",
    11011: "PLMN_NOT_ALLOWED",
    11055: "UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED",
    40961: "REACTIVATION_REQUESTED_CAUSE",
    41041: "BACKOFF_TIMER",
    41050: "PDN_TYPE_IPv4_ONLY_ALLOWED",
    41051: "PDN_TYPE_IPv6_ONLY_ALLOWED",
    41101: "DEVICE_IDENTITY",
    41112: "EMERGENCY_SUPPORT",
    41134: "EMERGENCY_CALL_NUMBERS",
    41288: "NBIFOM_GENERIC_CONTAINER",
    41304: "P-CSCF_RESELECTION_SUPPORT",
    41501: "PTI",
    42011: "IKEV2_MULTIPLE_BEARER_PDN_CONNECTIVITY",
    42014: "EPS_QOS",
    42015: "EXTENDED_EPS_QOS",
    42017: "TFT",
    42020: "MODIFIED_BEARER",
    42094: "APN_AMBR",
    42095: "EXTENDED_APN_AMBR",
    51015: "N1_MODE_CAPABILITY",
    51115: "N1_MODE_INFORMATION",
    52216: "N1_MODE_S_NSSAI_PLMN_ID",
    52301: "DNS_SRV_SEC_INFO_IND",
    52302: "DNS_SRV_SEC_INFO",
    52331: "ATSSS_REQUEST",
    52332: "ATSSS_RESPONSE",
    55911: "HPA_INFO",
}
IKEv2NotifyMessageTypes.update(NOTIFY_TYPES)
IKEv2_Notify.type.i2s.update(NOTIFY_TYPES)
IKEv2_Notify.type.s2i.update({name: number for number, name in NOTIFY_TYPES.items()})


class _DigitsField(Field[str, bytes]):
    """TBCD digits as text. Takes `size` octets, or all that are left."""

    __slots__ = ["size"]

    def __init__(self, name: str, size: int | None = None) -> None:
        super().__init__(name, "")
        self.size = size

    def addfield(self, pkt: Packet, s: bytes, val: str | None) -> bytes:
        text = val or ""
        text += "f" * (len(text) % 2)
        return s + bytes(int(text[i + 1] + text[i], 16) for i in range(0, len(text), 2))

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, str]:
        octets = s[: self.size]
        return s[len(octets) :], "".join(f"{o & 15:x}{o >> 4:x}" for o in octets).rstrip("f")

    def i2len(self, pkt: Packet, x: str) -> int:
        return (len(x) + 1) // 2


class _ListLengthField(FieldLenField):
    """Absent with the MCC: the UE's EMERGENCY_CALL_NUMBERS has no data at all."""

    def addfield(self, pkt: Packet, s: bytes, val: int | None) -> bytes:
        return bytes(super().addfield(pkt, s, val)) if pkt.mcc else s

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, int]:
        return s[1:], int.from_bytes(s[:1])


class _Bounded(Packet):
    """A packet whose fields cannot read past the size that its header states."""

    def stated_size(self, s: bytes) -> int:
        return max(4, int.from_bytes(s[2:4]))

    def do_dissect(self, s: bytes) -> bytes:
        size = self.stated_size(s)
        super().do_dissect(s[:size])
        self.raw_packet_cache = s[:size]
        return s[size:]


class _Element(_Bounded):
    """One of a list: what follows it is the next one, not its payload."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


def _notify_header(name: str) -> list[Any]:
    fields = IKEv2_Notify.fields_desc
    return [
        *fields[:5],
        ShortEnumField("type", IKEv2_Notify.type.s2i[name], NOTIFY_TYPES),
        fields[6],
    ]


class _Notify(IKEv2_Notify, _Bounded):
    match_subclass = True


class DeviceIdentity(_Notify):
    """8.2.9.2. With no digits, it is the ePDG's request."""

    name = "IKEv2 Notify DEVICE_IDENTITY"
    fields_desc = [
        *_notify_header("DEVICE_IDENTITY"),
        FieldLenField("data_length", None, length_of="digits", adjust=lambda _, n: n + 1),
        ByteEnumField("identity_type", 1, {1: "IMEI", 2: "IMEISV"}),
        _DigitsField("digits"),
    ]


class BackoffTimer(_Notify):
    """8.2.9.1: `count` times `unit` (TS 24.008 10.5.7.4a)."""

    name = "IKEv2 Notify BACKOFF_TIMER"
    UNITS: ClassVar = ["10 min", "1 h", "10 h", "2 s", "30 s", "1 min", "320 h", "deactivated"]
    fields_desc = [
        *_notify_header("BACKOFF_TIMER"),
        ByteField("data_length", 1),
        BitEnumField("unit", 5, 3, dict(enumerate(UNITS))),
        BitField("count", 0, 5),
    ]


class EmergencyNumber(_Element):
    """TS 24.008 10.5.3.13."""

    name = "Emergency number"
    fields_desc = [
        FieldLenField("length", None, length_of="digits", fmt="B", adjust=lambda _, n: n + 1),
        FlagsField("categories", 0, 8, ["police", "ambulance", "fire", "marine", "mountain"]),
        _DigitsField("digits"),
    ]

    def stated_size(self, s: bytes) -> int:
        return 1 + s[0]


class EmergencyCallNumbers(_Notify):
    """8.2.9.8. With no MCC, it is the UE's request."""

    name = "IKEv2 Notify EMERGENCY_CALL_NUMBERS"
    fields_desc = [
        *_notify_header("EMERGENCY_CALL_NUMBERS"),
        _DigitsField("mcc", 2),
        _ListLengthField("list_length", None, length_of="numbers", fmt="B"),
        PacketListField("numbers", [], EmergencyNumber, length_from=lambda p: p.list_length),
    ]


class N1ModeCapability(_Notify):
    """8.2.9.15."""

    name = "IKEv2 Notify N1_MODE_CAPABILITY"
    fields_desc = [
        *_notify_header("N1_MODE_CAPABILITY"),
        ByteField("data_length", 1),
        ByteField("pdu_session_id", 0),
    ]


class HpaInfo(_Notify):
    """8.2.9.22."""

    name = "IKEv2 Notify HPA_INFO"
    fields_desc = [
        *_notify_header("HPA_INFO"),
        ByteField("data_length", 1),
        FlagsField("priority", 0, 8, ["access_class", "mps"]),
    ]


_ATTRIBUTES: dict[int, type[Packet]] = {}


class AkaAttribute(_Element):
    """Any attribute (RFC 4187 8.1). `length` counts words of 4 octets; padding is added."""

    name = "EAP-AKA attribute"
    match_subclass = True
    fields_desc = [ByteField("type", 0), ByteField("length", None), XStrField("value", b"")]

    @classmethod
    def dispatch_hook(cls, _pkt: bytes | None = None, *_: Any, **__: Any) -> type[Packet]:
        return _ATTRIBUTES.get(_pkt[0], cls) if _pkt else cls

    def stated_size(self, s: bytes) -> int:
        return 4 * max(1, int.from_bytes(s[1:2]))

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        pkt += bytes(-len(pkt) % 4)
        if self.length is None:
            pkt = pkt[:1] + bytes([len(pkt) // 4]) + pkt[2:]
        return pkt + pay


def _attribute(name: str, number: int, *fields: Any) -> Any:
    header = [ByteEnumField("type", number, {number: name}), ByteField("length", None)]
    body = {"name": name, "fields_desc": [*header, *fields], "__module__": __name__}
    _ATTRIBUTES[number] = types.new_class(name, (AkaAttribute,), None, lambda ns: ns.update(body))
    return _ATTRIBUTES[number]


_RESERVED = ShortField("reserved", 0)
_BLOCK = (_RESERVED, XStrFixedLenField("value", bytes(16), 16))
_OCTETS = (_RESERVED, XStrField("value", b""))
_NUMBER = ShortField("value", 0)
_TEXT = (
    FieldLenField("actual_length", None, length_of="value"),
    StrLenField("value", b"", length_from=lambda p: p.actual_length),
)

AT_RAND = _attribute("AT_RAND", 1, *_BLOCK)
AT_AUTN = _attribute("AT_AUTN", 2, *_BLOCK)
AT_RES = _attribute(
    "AT_RES",
    3,
    FieldLenField("bits", None, length_of="value", adjust=lambda _, n: 8 * n),
    XStrLenField("value", b"", length_from=lambda p: (p.bits + 7) // 8),
)
AT_AUTS = _attribute("AT_AUTS", 4, XStrFixedLenField("value", bytes(14), 14))
AT_PADDING = _attribute("AT_PADDING", 6, XStrField("value", bytes(2)))
AT_PERMANENT_ID_REQ = _attribute("AT_PERMANENT_ID_REQ", 10, _RESERVED)
AT_MAC = _attribute("AT_MAC", 11, *_BLOCK)
AT_NOTIFICATION = _attribute("AT_NOTIFICATION", 12, _NUMBER)
AT_ANY_ID_REQ = _attribute("AT_ANY_ID_REQ", 13, _RESERVED)
AT_IDENTITY = _attribute("AT_IDENTITY", 14, *_TEXT)
AT_FULLAUTH_ID_REQ = _attribute("AT_FULLAUTH_ID_REQ", 17, _RESERVED)
AT_COUNTER = _attribute("AT_COUNTER", 19, _NUMBER)
AT_COUNTER_TOO_SMALL = _attribute("AT_COUNTER_TOO_SMALL", 20, _RESERVED)
AT_NONCE_S = _attribute("AT_NONCE_S", 21, *_BLOCK)
AT_CLIENT_ERROR_CODE = _attribute("AT_CLIENT_ERROR_CODE", 22, _NUMBER)
AT_KDF_INPUT = _attribute("AT_KDF_INPUT", 23, *_TEXT)
AT_KDF = _attribute("AT_KDF", 24, _NUMBER)
AT_IV = _attribute("AT_IV", 129, *_BLOCK)
AT_ENCR_DATA = _attribute("AT_ENCR_DATA", 130, *_OCTETS)
AT_NEXT_PSEUDONYM = _attribute("AT_NEXT_PSEUDONYM", 132, *_TEXT)
AT_NEXT_REAUTH_ID = _attribute("AT_NEXT_REAUTH_ID", 133, *_TEXT)
AT_CHECKCODE = _attribute("AT_CHECKCODE", 134, *_OCTETS)
AT_RESULT_IND = _attribute("AT_RESULT_IND", 135, _RESERVED)
AT_BIDDING = _attribute("AT_BIDDING", 136, _NUMBER)

AKA_SUBTYPES = {
    1: "Challenge",
    2: "Authentication-Reject",
    4: "Synchronization-Failure",
    5: "Identity",
    12: "Notification",
    13: "Reauthentication",
    14: "Client-Error",
}


def _aka_fields(method: int) -> list[Any]:
    return [
        ByteEnumField("code", 1, eap_codes),
        ByteField("id", 0),
        ShortField("len", None),
        ByteEnumField("type", method, eap_types),
        ByteEnumField("subtype", 1, AKA_SUBTYPES),
        _RESERVED,
        PacketListField("attributes", [], AkaAttribute, length_from=lambda p: p.len - 8),
    ]


class EAP_AKA(EAP):
    name = "EAP-AKA"
    match_subclass = True
    fields_desc = _aka_fields(23)

    def mysummary(self) -> str:
        return f"{self.name} " + str(self.sprintf("%code% %subtype%"))


class EAP_AKA_Prime(EAP_AKA):
    name = "EAP-AKA'"
    fields_desc = _aka_fields(50)


class EapPayload(IKEv2_EAP, _Bounded):
    """IKEv2's EAP payload with its packet dissected, in `eap`."""

    match_subclass = True
    fields_desc = [*IKEv2_Payload.fields_desc[:3], PacketField("eap", EAP(), EAP)]

    @property
    def load(self) -> bytes:
        return bytes(self.eap)


_NOTIFIES = {
    layer.type.default: layer
    for layer in (DeviceIdentity, BackoffTimer, EmergencyCallNumbers, N1ModeCapability, HpaInfo)
}


def _pick_notify(cls: type[Packet], _pkt: bytes | None = None, *_: Any, **__: Any) -> Any:
    return _NOTIFIES.get(int.from_bytes(_pkt[6:8]), cls) if _pkt else cls


def _pick_eap(cls: type[Packet], _pkt: bytes | None = None, *_: Any, **__: Any) -> Any:
    return EapPayload if _pkt else cls


IKEv2_Notify.dispatch_hook = classmethod(_pick_notify)  # type: ignore[attr-defined]
IKEv2_EAP.dispatch_hook = classmethod(_pick_eap)  # type: ignore[attr-defined]
