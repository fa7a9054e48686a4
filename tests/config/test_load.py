import json
import math
import subprocess
import sys
from pathlib import Path

import pytest

from epdg_client.base.errors import InputError
from epdg_client.base.identities import Imei, Plmn, SelectionEntry
from epdg_client.base.net import Endpoint
from epdg_client.config.load import load_settings, update_settings
from epdg_client.config.settings import Settings
from epdg_client.config.stored import dump_settings, restore_settings
from epdg_client.config.values import Location
from epdg_client.crypto.offers import parse_offers
from tests.config import option_tables

SAMPLE = Path(__file__).with_name("phone-v1.toml")
K, OPC = "465b5ce8b199b49faa5f0a2ee238a6bc", "cd63cb71954a9f4e48a5994e37a02baf"
USIM = {"imsi": "001010000000001", "k": K, "opc": OPC, "plmn": "001-01"}
IMEI = {"imei": "352099001761481"}


def test_no_two_parts_share_a_name():
    assert list(Settings().flat()) == [name for part in Settings() for name in part._fields]


def test_the_manual_has_the_row_of_each_option():
    assert option_tables.PAGE.read_text(encoding="utf-8") == option_tables.page(), (
        "Run `make docs`."
    )


def test_a_stored_setting_is_not_the_users_to_give():
    with pytest.raises(InputError, match="not known"):
        load_settings({**USIM, "guard_stand_ins": False})


def test_the_option_table_imports_nothing_heavy():
    script = "import sys, epdg_client.config.load; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"cryptography", "dns", "scapy", "rich"} & set(loaded)


def test_version_1_sample():
    settings, warnings, extra = load_settings({}, config=SAMPLE, extra=["ping", "hold"])
    assert (warnings, extra) == ([], {"ping": "203.0.113.1"})
    assert settings == Settings().changed(
        imsi="001010000000001",
        k=bytes.fromhex(K),
        opc=bytes.fromhex(OPC),
        imei=Imei("352099001761481"),
        plmn=Plmn("001", "01"),
        epdg=("sos.epdg.example.org", "198.51.100.10"),
        epdg_selection=(SelectionEntry(Plmn("002", "02"), True), SelectionEntry(None)),
        dns=(Endpoint("127.0.0.1", 5353),),
        ike=parse_offers("aes128-sha256-modp2048", ike=True),
        mobike=False,
        emerg_reg=2.5,
        location=Location(48.2, 16.37, 40),
        state=str(SAMPLE.parent / "Zürich/phone.json"),
    )


def test_flags_beat_variables_which_beat_the_file():
    environ = {"EPDG_CONFIG": str(SAMPLE), "EPDG_EMERG_REG": "3", "EPDG_MOBIKE": "yes"}
    environ |= {"EPDG_COUNT": "7", "EPDG_IMEI": "", "EPDG_TIMOUT": "1"}
    given = {"emerg_reg": "4", "mobike": None, "epdg": (), "op": OPC}
    settings, warnings, extra = load_settings(given, environ=environ, extra=["count"])
    assert (
        settings.ims_manner.emerg_reg,
        settings.ike_manner.mobike,
        len(settings.selection.epdg),
    ) == (4, True, 2)
    assert (settings.identity.opc, settings.identity.op, extra) == (
        None,
        bytes.fromhex(OPC),
        {"count": "7"},
    )
    assert ["EPDG_TIMEOUT" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    ("given", "code", "said"),
    [
        ({}, "no-identity", "--imei"),
        ({**USIM, "opc": None}, "incomplete-usim", "lacks --opc or --op"),
        ({**IMEI, "k": K}, "incomplete-usim", "lacks --imsi"),
        ({**USIM, "op": K}, "option-conflict", "--op and --opc"),
        ({**USIM, "sim": "pcsc"}, "option-conflict", "--sim and --imsi"),
        ({**USIM, "plmn": "001-001"}, "option-conflict", "--vplmn"),
        ({**USIM, "imsi": "405010000000001", "plmn": None}, "plmn-needed", "405-01 or"),
        ({**IMEI, "ip": "6", "handover_ip4": "192.0.2.1"}, "option-conflict", "--handover-ip4"),
        ({**IMEI, "emerg_reg": 16}, "bad-value", "from 2 to 15"),
        ({**IMEI, "emerg_reg": 7, "emerg_reg_rule": "r18"}, "bad-value", "from 8 to 20"),
        ({**IMEI, "ca": "missing.pem"}, "file-not-found", "named by --ca"),
        ({"imis": "1"}, "unknown-key", "'imsi'"),
        ({**USIM, "k": K + "g"}, "bad-value", "The value of --k is"),
        ({**USIM, "imsi": K}, "bad-value", "The value of --imsi is"),
    ],
)
def test_refusals(given, code, said):
    with pytest.raises(InputError) as caught:
        load_settings(given)
    assert caught.value.code == code
    assert said in str(caught.value)
    assert K[:8] not in str(caught.value)


def test_errors_say_where_the_value_came_from(tmp_path):
    with pytest.raises(InputError, match="'9' of EPDG_MTU"):
        load_settings(IMEI, environ={"EPDG_MTU": "9"})
    path = tmp_path / "phone.toml"
    for text, said in [
        ("mtu = 9", "9 of mtu in .*phone.toml"),
        ("ocp = 9", "nearest known key is 'opc'"),
        ("epdg = '192.0.2.1:4501'", "ports with --ike-port and --nat-port"),
        ("emerg-regg = 9", "nearest known key is 'emerg_reg'"),
        ("[phone]\nmtu = 900", "top level"),
        ("version = 2", "Upgrade"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=said):
            load_settings(IMEI, config=path)


def test_the_mcc_may_settle_the_plmn():
    for imsi, plmn in ("262010000000001", "262-01"), ("310150000000001", "310-150"):
        assert (
            str(load_settings({**USIM, "imsi": imsi, "plmn": None}).settings.identity.plmn) == plmn
        )


def test_an_mnc_of_unusual_length_warns_but_stands():
    settings, (warning,), _ = load_settings({**USIM, "imsi": "310150000000001", "plmn": "310-15"})
    assert settings.identity.plmn == Plmn("310", "15")
    assert "usually have 3 digits" in warning
    for plmn in "001-001", "310-150", "405-01":
        assert load_settings({**IMEI, "plmn": plmn}).warnings == []


def test_a_wrong_check_digit_warns_but_stands():
    settings, (warning,), _ = load_settings({"imei": "352099001761482"})
    assert settings.identity.imei.imei == "352099001761482"
    assert "is 2 but should be 1" in warning


def test_selection_needs_no_identity():
    assert load_settings({}, need_identity=False).settings == Settings()


def test_updates_are_parsed_and_checked():
    settings = load_settings({**USIM, "epdg": "a.example"}).settings
    changed = update_settings(settings, {"emerg-reg": "2", "epdg": []})
    assert changed == settings.changed(emerg_reg=2.0, epdg=())
    with pytest.raises(InputError, match=r"emerg-reg in step 2 .* from 2 to 15"):
        update_settings(settings, {"emerg-reg": 1}, where="step 2")


def test_stored_settings_lose_only_the_secrets():
    settings = load_settings({}, config=SAMPLE).settings.changed(
        ca=(b"\x30\x00",),
        pin="8642",
        location=Location(1, 2, None, 3),
        duration=math.inf,
        pcscf=(Endpoint("::1", 5060),),
        esp=parse_offers("null-sha1,aes128gcm16-none-ecp256", ike=False),
        emerg_reg=19.0,  # Not checked against its rule.
    )
    for each in settings, Settings():
        text = json.dumps(dump_settings(each), allow_nan=False)
        assert not {"k", "opc", "op", "pin"} & json.loads(text).keys()
        assert restore_settings(json.loads(text)) == each.changed(k=None, opc=None, pin=None)


@pytest.mark.parametrize("data", [[], {"x": 1}, {"ike": [{}]}, {"ca": ["*"]}, {"mtu": None}])
def test_damaged_stored_settings_are_refused(data):
    with pytest.raises(InputError):
        restore_settings(data)


def test_a_setting_that_a_recording_lacks_gives_the_old_behaviour():
    old = restore_settings({"location": [1, 2, 3]})
    assert (old.get("retransmission_allowed"), old.get("ignore_bye_cause")) == ("omit", True)
    assert old.whereabouts.location == Location(1, 2, radius=3)
