import json
from xml.etree import ElementTree

import pytest

from epdg_client.capture.rules.findings import RULES
from epdg_client.cli.main import main
from epdg_client.ike.wire.payloads import IdI
from tests.capture.make import ATTACH, THIRD_PARTY, Scene


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as caught:
            main(["decode", *map(str, arguments)])
        return caught.value.code, *capsys.readouterr()

    return run


def test_json(run):
    status, out, err = run(ATTACH / "capture.pcap", "--json")
    result = json.loads(out)
    assert (status, err) == (0, "")
    assert {key: result[key] for key in ("schema", "ok", "error", "packets", "warnings")} == {
        "schema": 1,
        "ok": True,
        "error": None,
        "packets": 22,
        "warnings": [],
    }
    assert result["frames"][14] == {
        "number": 15,
        "time": 0.42535,
        "source": "192.0.2.10:4500",
        "destination": "198.51.100.10:4500",
        "protocol": "esp",
        "protected": True,
        "decrypted": True,
        "inner": "icmp",
        "summary": "ICMP echo request seq 1, 203.0.113.129 > 203.0.113.10",
        "problem": None,
        "encapsulation": [],
        "fields": {
            "spi": "5818e074",
            "sequence": 1,
            "source": "203.0.113.129",
            "destination": "203.0.113.10",
            "icmp": {"id": 21908, "reply": False, "sequence": 1},
        },
    }
    assert list(result["findings"][0]) == ["rule", "clause", "verdict", "frame", "evidence"]


def test_ladder(run):
    status, out, _ = run(ATTACH / "capture.pcap")
    assert status == 0
    assert "192.0.2.10 <-- 198.51.100.10    IKE_AUTH response: EAP Success" in out
    assert "response: SA(aes128-sha1-prfsha1-modp2048), KE(group 14)" in out
    assert "SA(aes128-sha256 SPI 0x5818e074)" in out
    assert "EAP AKA-Identity [AT_IDENTITY=0001010000000001@nai.epc." in out
    assert "16 of 16 protected ones decrypted" in out
    assert "PASS emergency-idr (TS 24.302 7.2.5, frame 7)" in out


def test_a_broken_rule_is_status_1(run, tmp_path):
    scene = Scene(tmp_path)
    scene.auth(1, [IdI.of(3, b"\x1b]0;x\x07@sos.invalid")])
    status, out, err = run(scene.write())
    assert status == 1
    assert "FAIL emergency-idr" in out
    assert (out + err).replace("\n", "").isprintable()
    status, out, _ = run(scene.write(), "--json")
    assert (status, json.loads(out)["error"]["code"]) == (1, "rule-broken")


def test_bad_input_is_status_2_and_one_json_object(run):
    status, out, _ = run(ATTACH / "esp_sa", "--json")
    assert (status, json.loads(out)["error"]["code"]) == (2, "not-a-capture")


def cases(path):
    root = ElementTree.parse(path)
    return {case.get("name"): case[0].tag for case in root.iter("testcase")}


def test_junit_has_a_case_for_each_rule(run, tmp_path):
    report = tmp_path / "report.xml"
    assert run(THIRD_PARTY / "rekeys-and-calls/capture.pcap", "--junit", report)[0] == 1
    found = cases(report)
    assert list(found) == [rule.name for rule in RULES]
    assert [name for name, tag in found.items() if tag == "failure"] == [
        "no-additional-tunnel",
        "register-fields",
    ]
    assert (found["sos-contact"], found["reuse-epdg"]) == ("system-out", "skipped")
    assert run(ATTACH / "capture.pcap", "--junit", report)[0] == 0
    assert "failure" not in cases(report).values()


def test_junit_of_nothing_but_skips_fails(run, tmp_path):
    capture, report = tmp_path / "c", tmp_path / "report.xml"
    capture.write_bytes((ATTACH / "capture.pcap").read_bytes())
    status, out, _ = run(capture, "--junit", report, "--json")
    assert (status, json.loads(out)["error"]["code"]) == (1, "nothing-judged")
    assert cases(report)["nothing-judged"] == "failure"
    assert run(capture, "--junit", capture)[:2] == (2, "")
