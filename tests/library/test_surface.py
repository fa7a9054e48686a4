"""All that is exported is kept for good: add to these lists with care, and never take away."""

import dataclasses
import inspect
import pkgutil
import subprocess
import sys

import pytest

import epdg_client
from epdg_client.library import keywords
from tests.library import write_keywords

PHONE = """
    attach(*, apn=None, emergency=False, handover_ip4=None, handover_ip6=None)
    attach_3gpp()
    call(number='112', *, over='wlan', duration=None, play=None, save_audio=None, dtmf=None, text=None)
    detach()
    hand_over(to)
    hang_up()
    hold(seconds)
    move(local_address)
    ping(address, *, count=3, interval=0.2)
    power_cycle()
    rekey(*, ike=False)
    result()
    select()
    tunnel
"""  # noqa: E501
CALLS = """
    AsyncPhone(**options)
    EpdgError(code, message, hint='')
    InputError(code, message, hint='')
    Lab(file=None, **tables)
    Phone(**options)
    check(**options)
    decode(path, *, keys=None, junit=None)
    load(**options)
    replay(directory, *, keys=None, session=None, ignore=(), **options)
    run(scenario, **options)
"""
FIELDS = {
    "Event": "at kind text protocol peer tunnel error",
    "Tunnel": """epdg name plmn apn auth trust signature ip4 ip6 dns pcscf networks
        emergency_numbers emergency_support reused address_kept kept ike esp local_address
        esp_in_udp mobike mtu child_rekeys ike_rekeys moves reattaches""",
}
MEMBERS = {
    "Phone": PHONE,
    "AsyncPhone": PHONE,
    "Lab": "host4\nhost6\noptions\nphone(**options)\nresult()",
    "EpdgError": "as_dict()",
}
KEYWORDS = {
    "Options": """config imsi k opc op sqn res_length sim pin isim imei plmn ims_domain impi impu
        country vplmn tac tac_5gs lac epdg epdg_selection plain_names sequential
        forget_unauthenticated dns local_address ike_port nat_port mtu force_udp ca server_name
        insecure apn ip handover_ip4 handover_ip6 timeout reattach ike esp idr plain_realm imei_key
        eap pseudonyms eap_only pcscf_attributes mobike child_rekey ike_rekey liveness keepalive
        duration dtmf text linger allow_live_call pcscf location civic bssid cell emerg_reg
        emerg_reg_rule emerg_request parallel_after anonymous sec_agree sec_algorithm sip_port
        sip_transport retransmission_allowed codec amr_packing telephone_event preconditions rtcp
        ignore_bye_cause profile state record""",
    "PhoneKeywords": "cellular cellular_hook on_send on_event",
    "CheckKeywords": """regulation unknown_imsi handsets move_to ping count interval only skip
        junit html""",
    "RunKeywords": """repeat seed workers real_time no_lab ping move_to cellular cellular_hook
        save_audio csv html plots""",
    "LoadKeywords": """attaches rate ramp_to arrivals concurrency soak mix subscribers ping count
        interval call hold workers allow_live_load html""",
}


def lines(text):
    return [line.strip() for line in text.strip().splitlines()]


def spelt(name, member):
    if not callable(member):
        return name
    given = inspect.signature(member).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def test_the_exports():
    assert dir(epdg_client) == sorted(epdg_client.__all__)
    exported = {name: getattr(epdg_client, name) for name in epdg_client.__all__}
    for name, fields in FIELDS.items():
        assert [each.name for each in dataclasses.fields(exported.pop(name))] == fields.split()
    assert [spelt(*each) for each in exported.items()] == lines(CALLS)
    assert issubclass(epdg_client.InputError, epdg_client.EpdgError)


@pytest.mark.parametrize("name", MEMBERS)
def test_their_members(name):
    members = sorted(vars(getattr(epdg_client, name)).items())
    assert [spelt(*each) for each in members if each[0][0] != "_"] == lines(MEMBERS[name])


@pytest.mark.parametrize("name", KEYWORDS)
def test_no_keyword_is_lost(name):
    assert set(KEYWORDS[name].split()) <= getattr(keywords, name).__annotations__.keys()


def test_the_typed_keywords_are_those_that_are_declared():
    hint = "Run `make docs`."
    assert write_keywords.MODULE.read_text() == write_keywords.source(), hint


def test_no_module_has_the_name_of_an_export():
    modules = {each.name for each in pkgutil.iter_modules(epdg_client.__path__)}
    assert "library" in modules
    assert modules.isdisjoint(epdg_client.__all__)


MODULES_THEN_EXPORTS = (
    "[__import__(f'epdg_client.{each.name}') for each in pkgutil.iter_modules(e.__path__)"
    " if each.ispkg]",
    "from epdg_client import *",
)


@pytest.mark.parametrize("order", [1, -1], ids=["modules first", "exports first"])
def test_an_export_is_the_same_in_either_order_of_imports(order):
    same = "all(callable(globals()[n]) and globals()[n] is getattr(e, n) for n in e.__all__)"
    script = ["import pkgutil, epdg_client as e", *MODULES_THEN_EXPORTS[::order], f"print({same})"]
    assert subprocess.check_output([sys.executable, "-c", "\n".join(script)]) == b"True\n"
