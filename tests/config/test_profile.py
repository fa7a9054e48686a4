import shutil
from pathlib import Path

import pytest

from epdg_client.base.errors import InputError
from epdg_client.config.load import load_settings
from epdg_client.config.profile import SHIPPED
from epdg_client.config.settings import Settings
from epdg_client.crypto.offers import parse_offers

SAMPLE = Path(__file__).with_name("profile-v1.toml")


def load(given, **more):
    return load_settings(given, need_identity=False, **more).settings


def test_version_1_sample():
    assert load({"profile": SAMPLE}) == Settings().changed(
        eap_only="yes",  # So that --ca does not withdraw it.
        profile=str(SAMPLE),
        ike=parse_offers("aes256-sha256-modp2048,aes128-sha1-modp1024", ike=True),
        esp=parse_offers("aes256-sha256", ike=False),
        idr="sos",
        plain_realm=True,
        mobike=False,
        force_udp=True,
        codec=("pcma",),
    )


def test_every_other_place_beats_the_profile():
    settings = load(
        {"profile": SAMPLE, "plain_realm": False},
        environ={"EPDG_MOBIKE": "yes"},
        beneath=[("a scenario", {"idr": "help"})],
    )
    found = [settings.get(key) for key in ("plain_realm", "mobike", "idr", "force_udp")]
    assert found == [False, True, "help", True]


def test_a_file_names_a_profile_beside_it_or_a_shipped_one(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "mine.toml")
    for name, idr in ("mine.toml", "sos"), ("Default", "EMERGENCY"):
        (tmp_path / "phone.toml").write_text(f"profile = '{name}'")
        assert load({}, config=tmp_path / "phone.toml").ike_manner.idr == idr


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("version = 2", "reads up to 1"),
        ("", "no setting in the profile"),
        ("mobik = true", "'mobike'"),
        ("mobike = 7", "mobike in the profile .*true or false"),
        ("sa_init_payloads = ['SA', 'KE']", "Nonce once"),
        ("auth_payloads = ['IDi', 'MOBIKE_SUPORTED']", "nearest is MOBIKE_SUPPORTED"),
        ("cfg_attributes = ['attribute:7=abc']", "whole octets"),
        ("idi = '{imsi}'", "its fields are"),
        ("retransmit = []", "1 to 32"),
        ("sip_headers = ['Via: x']", "only be placed"),
        ('sip_headers = ["Subject: a\\r\\nTo: b"]', "sip_headers"),
        ("insecure = true", "no part of a phone's manner"),
        ("allow_live_call = true", "no part of a phone's manner"),
        ("guard_stand_ins = false", "not known"),
        ("profile = 'default'", "no part of a phone's manner"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, text, said):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=said):
        load({"profile": tmp_path / "p.toml"})


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match="'default'") as caught:
        load({"profile": "defualt"})
    assert caught.value.code == "unknown-profile"


def test_the_manual_shows_the_defaults(tmp_path):
    page = (Path(__file__).parents[2] / "docs/profiles.md").read_text()
    (tmp_path / "p.toml").write_text(page.split("```toml")[1].split("```")[0])
    found = load({"profile": tmp_path / "p.toml", "eap_only": "auto"})
    assert found.changed(profile=None) == Settings()


def test_what_cannot_be_done_is_warned_of():
    def warnings(profile):
        return load_settings({"profile": profile}, need_identity=False).warnings

    assert [warnings(name) for name in SHIPPED] == [[], [], []]
    assert warnings(SAMPLE.with_name("profile-full-v1.toml")) == [
        "The phone announces what this client cannot do: encr:23:128, dh:27, esn:1, VID, "
        "notify:45000, payload:200, +g.3gpp.smsip in Contact, histinfo in Supported."
    ]
