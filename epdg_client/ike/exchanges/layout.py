"""Putting the payloads of a request in the order that the phone's manner lists."""

from collections.abc import Mapping

from epdg_client.config.ike_lists import entries
from epdg_client.crypto.certificates import authority_hashes
from epdg_client.ike.exchanges.identity import device_identity
from epdg_client.ike.exchanges.signatures import SIGNATURE_HASHES
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.wire.constants import X509_SIGNATURE, NotifyType
from epdg_client.ike.wire.payloads import CertReq, Notify, Payload, Unknown, VendorId

_MAX_AUTHORITIES = 16  # With more, CERTREQ names none, which means any (RFC 4945 3.2.7.2).


def lay_out(
    words: tuple[str, ...], made: Mapping[str, Payload | None], options: IkeOptions
) -> list[Payload]:
    """`made` has, by name, the payloads that depend on the exchange. None leaves one out."""
    payloads: list[Payload | None] = []
    for entry in entries(words):
        plain = entry.data is None
        data = b"" if plain else entry.octets(options.imei)
        if entry.name in made and (plain or made[entry.name] is None):
            payloads.append(made[entry.name])
        elif entry.kind == "CERTREQ":
            roots = options.trust.ca if len(options.trust.ca) <= _MAX_AUTHORITIES else ()
            payloads.append(CertReq(X509_SIGNATURE, authority_hashes(roots) if plain else data))
        elif entry.kind == "VID":
            payloads.append(VendorId(data))
        elif entry.kind == "payload":
            payloads.append(Unknown(entry.number, data))
        elif plain and entry.number == NotifyType.DEVICE_IDENTITY:
            payloads.append(device_identity(options.imei))
        elif plain and entry.number == NotifyType.SIGNATURE_HASH_ALGORITHMS:
            payloads.append(Notify(entry.number, SIGNATURE_HASHES))
        else:
            payloads.append(Notify(entry.number, data))
    return [each for each in payloads if each is not None]
