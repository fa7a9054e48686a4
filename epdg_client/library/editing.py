"""Shows outgoing messages to `on_send` in forms that are easy to edit. See docs/profiles.md."""

import re
from collections.abc import Callable
from typing import Any

from scapy.contrib.ikev2 import IKEv2, IKEv2_Payload, IKEv2_Transform
from scapy.packet import Packet

import epdg_client.scapy_layers  # noqa: F401  Binds the layers of 3GPP and EAP-AKA.
from epdg_client.base.errors import InputError
from epdg_client.ike.wire.message import HEADER_SIZE

MAX_SIZE = 65000  # With protection, it must fit a datagram.
_LENGTH = re.compile(rb"\r\nContent-Length: [0-9]+(?=\r\n|$)")
_DERIVED = ("length", "len", "data_length", "actual_length", "number_of_TSs")
_RETURNS = "Return the message or bytes, False to drop it, or None to send it as it is."


def message_hook(on_send: Callable[[Any], object]) -> Callable[[str, bytes], bytes | None]:
    def hook(protocol: str, data: bytes) -> bytes | None:
        ike = protocol == "ike"
        shown = _packet(data) if ike else data.decode(errors="surrogateescape")
        result = on_send(shown)
        if result is False:
            return None
        result = shown if result is None or result is True else result
        if isinstance(result, str) and not ike:
            result = _with_length(result.encode(errors="surrogateescape"), data)
        elif isinstance(result, Packet) and ike:
            result = bytes(result)
        if not isinstance(result, bytes):
            message = f"on_send gave a {type(result).__name__} for a message of {protocol.upper()}."
            raise InputError("bad-value", message, _RETURNS)
        if not (least := HEADER_SIZE if ike else 1) <= len(result) <= MAX_SIZE:
            message = f"on_send gave {len(result)} octets, not {least} to {MAX_SIZE}."
            raise InputError("bad-value", message, _RETURNS)
        return result

    return hook


def _packet(data: bytes) -> Packet:
    """Dissect a message, and have Scapy work out again what depends on its content."""
    packet = IKEv2(data)
    for layer in packet.iterpayloads():
        _unset_derived(layer)
        if type(layer.payload) is not IKEv2_Payload:  # Scapy knows the type of what follows.
            layer.fields.pop("next_payload", None)
    # Where Scapy would not build the same again, the fields stay as they were read.
    return packet if bytes(packet) == data else IKEv2(data)


def _unset_derived(layer: Packet) -> None:
    layer.raw_packet_cache = None
    for field in layer.fields_desc:
        if field.name in _DERIVED and field.default is None:
            layer.fields.pop(field.name, None)
        value = layer.fields.get(field.name)
        for inner in value if isinstance(value, list) else [value]:
            for each in inner.iterpayloads() if isinstance(inner, Packet) else ():
                if not isinstance(each, IKEv2_Transform):
                    _unset_derived(each)


def _with_length(text: bytes, original: bytes) -> bytes:
    """Correct a Content-Length that was left as it was."""
    head, blank, body = text.partition(b"\r\n\r\n")
    old, new = _LENGTH.search(original), _LENGTH.search(head)
    if old and new and old[0] == new[0]:
        head = head[: new.start()] + b"\r\nContent-Length: %d" % len(body) + head[new.end() :]
    return head + blank + body
