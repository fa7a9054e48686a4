"""A hint offers nothing that was done already."""

import pytest

from epdg_client import EpdgError, Phone
from epdg_client.config.load import load_settings
from epdg_client.crypto.offers import LEGACY_IKE
from epdg_client.runtime.hints import fitted, given_options, in_keywords
from tests.cli.run import flags, loopback_lab, run, run_json

SILENT = f"Check the address. Some ePDGs stay silent: try --ike {LEGACY_IKE}."
NAMES = "Try --idr sos or --plain-realm; or --ca FILE, if it authenticates only by a certificate."
REST = NAMES.partition(";")[2]


@pytest.mark.parametrize(
    ("hint", "options", "expected"),
    [
        (SILENT, {}, SILENT),
        (SILENT, {"ike": "aes256-sha512-ecp384"}, SILENT),
        (SILENT, {"ike": LEGACY_IKE}, "Check the address."),
        (NAMES, {"idr": "sos"}, f"Try --plain-realm;{REST}"),
        (NAMES, {"plain_realm": True}, f"Try --idr sos;{REST}"),
        (NAMES, {"idr": "sos", "plain_realm": True}, f"Try{REST.removeprefix(' or')}"),
        ("Renew it, or skip the check with --insecure.", {"insecure": True}, "Renew it."),
        ("Ping that, or try --force-udp.", {"force_udp": True}, "Ping that."),
        ("Run as root without --force-udp.", {"force_udp": 1}, "Run as root without --force-udp."),
        ("Name one with --epdg.", {"epdg": "a.example"}, "Name one with a different --epdg."),
        ("It may be forged: look with --record.", {"record": "r"}, "It may be forged."),
        ("Ask with --ip, such as --ip 6.", {"ip": 6}, "Ask with a different --ip."),
        ("Name another with --dns.", {"dns": "127.0.0.1"}, "Name another with --dns."),
        (
            "Try --ip 6, other types, or give --pcscf.",
            {"ip": 6},
            "Try other types, or give --pcscf.",
        ),
        (
            "Look at it with --record.",
            {"record": "r"},
            "Read the recording with `epdg-client decode`.",
        ),
        ("Leave --mobike and --reattach on.", {"mobike": False}, "Leave out --no-mobike."),
        ("It is demanded. Leave --sec-agree on.", {}, "It is demanded."),
    ],
)
def test_a_hint_fits_the_options(hint, options, expected):
    given = given_options(load_settings(options, need_identity=False).settings)
    once = fitted(EpdgError("code", "Message.", hint), given)
    assert once.as_dict() == {"code": "code", "message": "Message.", "hint": expected}
    assert fitted(once, given).hint == expected


@pytest.mark.parametrize("installed", [True, False])
def test_a_library_is_named_only_if_it_is_missing(monkeypatch, installed):
    monkeypatch.setattr("epdg_client.ims.media.amr.library", lambda _: installed or None)
    error = EpdgError("code", "", "Check --codec; AMR and AMR-WB need their libraries.")
    assert fitted(error, {}).hint == ("Check --codec." if installed else error.hint)


def test_the_commands_and_the_library_fit_their_hints(tmp_path):
    with loopback_lab({"epdg": {"faults": ["untrusted-ca"]}}) as lab:
        options = lab.phone_options() | {"epdg": lab.epdgs["epdg1"].addresses[0]}
        with Phone(**options) as phone, pytest.raises(EpdgError, match="a different `ca`"):
            phone.attach()
        words = flags(options, tmp_path)
        assert "with a different --ca" in run("attach", *words)[2]
        report = "--only=emergency-attach", "--html", tmp_path / "a"
        assert "--html" not in run_json("check", *words, *report)[1]["error"]["hint"]


@pytest.mark.parametrize(
    ("line", "cure"), [("delay = 15", 'delay = "15ms"'), ("loss = 1", "loss = 0.01")]
)
def test_a_value_in_the_wrong_unit_is_blamed(tmp_path, line, cure):
    (path := tmp_path / "s.toml").write_text(f'[lab.network]\n{line}\n[[step]]\ndo = "attach"')
    status, result = run_json("run", path)
    assert status == 1
    assert result["error"]["hint"].endswith(f"write {cure}.")
    path.write_text(f'[lab.network]\n{cure}\n[[step]]\ndo = "attach"')
    assert run("run", path)[::2] == (0, "")
    path.write_text(f"[network]\n{line}")
    assert cure in run("lab", path, "--duration=0")[2]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Try --idr EMERGENCY or a USIM.", 'Try `idr="EMERGENCY"` or a USIM.'),
        ("Try --idr sos or --plain-realm.", 'Try `idr="sos"` or `plain_realm=True`.'),
        ("Give --epdg once, or --ca FILE.", "Give `epdg` once, or `ca`."),
        ("Use --vplmn or --country.", "Use `vplmn` or `country`."),
        ("Give --plmn 310-26 or --plmn 310-260.", 'Give `plmn="310-26"` or `plmn="310-260"`.'),
        ("With --ip 6, add --no-pseudonyms.", 'With `ip="6"`, add `pseudonyms=False`.'),
        ("Add --no-lab (--allow-live-load).", "Add `no_lab=True` (`allow_live_load=True`)."),
        ("Such as --sim at:/dev/ttyUSB2.", 'Such as `sim="at:/dev/ttyUSB2"`.'),
        ("Add --ladder or --html FILE.", "Add `html`."),
        ("Give it in EPDG_PIN or with --pin.", "Give it with `pin`."),
        ("Correct it; --help describes --k.", "Correct it and try again."),
        ("The ePDG's --ca and the phone's --k.", "The ePDG's `ca` and the phone's `k`."),
        ("Run `epdg-client state FILE --power-cycle`.", None),
        ("The value 'a --b' of xn--a.example is in /tmp/--c.", None),
    ],
)
def test_flags_become_keywords(text, expected):
    assert in_keywords(text) == (expected or text)
