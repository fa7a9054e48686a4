"""`check` against strongSwan: its verdicts are what peerlab/README.md says of that ePDG."""

OPTIONS = (
    *("--regulation", "all", "--unknown-imsi", "001029000000001"),
    *("--handover-ip4", "203.0.113.200", "--ping", "203.0.113.10", "--handsets"),
)


def having(result, verdict):
    return {c["name"]: c["evidence"] for c in result["checks"] if c["verdict"] == verdict}


def test_the_verdicts_are_true_to_the_lab(peerlab, tshark, tmp_path):
    lab = peerlab()
    status, result, _ = lab.client("check", *OPTIONS, "--record", tmp_path, timeout=30)
    assert status == 1
    assert having(result, "skip") == {}
    assert list(having(result, "fail")) == [
        *("emergency-support", "esp-integrity-only", "handover"),
        *("profile-android", "profile-samsung"),  # It has no certificate for the IDr sos.
        *("imei-only", "unknown-imsi"),
    ]
    assert result["warnings"] == []
    assert "resync imsi=" in lab.log("auc")
    assert "valid AT_RES" in lab.log("hostapd")
    assert "remote endpoint changed" in lab.log("charon")
    assert "reassembled fragmented IKE message" in lab.log("charon")
    assert lab.swanctl("--list-sas").strip() == ""
    assert "sos" not in lab.log("psap4_sip")

    capture = tmp_path / "capture.pcapng"
    assert tshark(capture, tmp_path, "-Y", "_ws.malformed || sip") == ""
    requests = tshark(capture, tmp_path, "-Y", "isakmp.typepayload == 35")  # IDi, decrypted.
    assert len(requests.splitlines()) > len(result["checks"])


def test_a_move_to_a_second_address_and_a_handset(peerlab):
    lab = peerlab("--eap-only")
    lab.run(["ip", "address", "add", "192.0.2.77/24", "dev", "wlan0"])
    options = ("--eap-only", "yes", "--epdg", lab.env["epdg4"], "--move-to", "192.0.2.77")
    _, result, _ = lab.client("check", *options, *OPTIONS[6:], "--only", "mobike,profile-samsung")
    assert "192.0.2.77; pings still come back" in having(result, "pass")["mobike"], result
    assert "to 192.0.2.77[" in lab.log("charon")
    assert result["passed"] == 2


def test_weak_algorithms_are_found_behind_a_cookie_and_a_nat(peerlab):
    weak = ("--ike", "aes128-sha256-modp2048-modp1024", "--esp", "aes128-sha256-md5")
    lab = peerlab(*weak, "--cookie", "--nat", "--cert", "ecdsa")
    names = ["ike-mandatory", "ike-forbidden", "esp-mandatory", "esp-forbidden"]
    only = ",".join([*names, "certificate", "certificate-algorithms", "retransmission"])
    _, result, _ = lab.client("check", "--only", only)
    assert (list(having(result, "fail")), result["passed"]) == (names, 3)
