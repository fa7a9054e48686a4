"""The first IKE_AUTH request: who the phone is, and what it asks for (TS 24.302 7.2.2.1)."""

from typing import NamedTuple

from epdg_client.base.context import Context
from epdg_client.base.identities import nai_realm
from epdg_client.config.ike_lists import typed_identity
from epdg_client.eap import packet as eap
from epdg_client.eap.peer import EapPeer
from epdg_client.ike.exchanges.configuration import Wanted, config_request
from epdg_client.ike.exchanges.identity import Subscriber
from epdg_client.ike.exchanges.layout import lay_out
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.wire import payloads as p


class AuthRequest(NamedTuple):
    subscriber: Subscriber | None
    apn: str | None  # None for an emergency.
    wanted: Wanted
    initial_contact: bool
    may_retry: bool = False  # The caller will try again after a `disputed` failure.


def new_peer(ctx: Context, options: IkeOptions, request: AuthRequest) -> EapPeer | None:
    if (subscriber := request.subscriber) is None:
        return None
    sos = request.apn is None and not options.manner.plain_realm
    realm = nai_realm(subscriber.home, emergency=sos)
    if not options.manner.pseudonyms:
        subscriber.memory.forget()
    if not options.manner.fast_reauth:
        subscriber.memory.forget_reauthentication()
    return EapPeer(
        ctx,
        permanent_identity=f"0{subscriber.imsi}@{realm}",
        realm=realm,
        memory=subscriber.memory,
        emergency=request.apn is None,
        methods=[eap.METHODS[name] for name in options.manner.eap],
    )


def asked_idr(options: IkeOptions, request: AuthRequest) -> p.IdR:
    kind, name = typed_identity(options.manner.idr, "fqdn")
    return p.IdR.of(kind, (request.apn or name).encode())


def first_request(
    options: IkeOptions, request: AuthRequest, idi: p.IdI, sa: p.Sa, *, eap_only: bool
) -> list[p.Payload]:
    made: dict[str, p.Payload | None] = {
        "IDi": idi,
        "IDr": None if request.apn == "default" else asked_idr(options, request),
        "CP": config_request(request.wanted, options.manner, options.imei),
        "SA": sa,
        "TSi": p.TsI(request.wanted.selectors),
        "TSr": p.TsR(request.wanted.selectors),
    }
    if not request.initial_contact:
        made["INITIAL_CONTACT"] = None
    # The options say whether these are sent, and the list says where.
    words = options.manner.auth_payloads
    offers = {
        "MOBIKE_SUPPORTED": options.manner.mobike,
        "EAP_ONLY_AUTHENTICATION": eap_only,
    }
    if request.apn and "IDr" not in words:
        words = (words[0], "IDr", *words[1:])
    for name, wanted in offers.items():
        if not wanted:
            made[name] = None
        elif not any(word.startswith(name) for word in words):
            words += (name,)
    return lay_out(words, made, options)
