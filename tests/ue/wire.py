"""Reading what an ePDG of the lab has decrypted."""

import contextlib

import pytest

from epdg_client import EpdgError
from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.payloads import Config, IdI

ABROAD = {"country": [{"mcc": "002", "plmns": ["002-01", "002-02", "002-03"]}]}


def epdgs(*tables):
    """ePDGs with one IPv4 address each, named a, b, c and so on."""
    return [
        {"name": name, "outer_ip": "4"} | table
        for name, table in zip("abcdef", tables, strict=False)
    ]


def first_requests(epdg):
    return [m for m in epdg.received(Exchange.IKE_AUTH) if m.find(IdI)]


def asked_addresses(request):
    return [
        (kind, value.hex()) for kind, value in request.need(Config).attributes if kind in (1, 8)
    ]


def outcomes(phone):
    return [(each["outcome"], each["notify"]) for each in phone.result()["attempts"]]


@contextlib.contextmanager
def fails(code):
    with pytest.raises(EpdgError) as caught:
        yield caught
    assert caught.value.code == code, caught.value
