"""Profiles against strongSwan, read back by tshark."""

import json
from pathlib import Path

from tests.cli.run import run

ROOT = Path(__file__).parents[3]
FIELDS = (
    *("typepayload", "prop.number", "prop.protoid", "tf.type", "tf.id", "tf.id.encr", "tf.id.prf"),
    *("tf.id.integ", "tf.id.dh", "tf.id.esn", "ike2.attr.key_length", "key_exchange.dh_group"),
    *("notify.msgtype", "notify.data.signature_hash_algorithms", "vid_bytes", "id.type"),
    *("cfg.attr.type", "cfg.attr.length"),
)


def requests(tshark, capture, *fields):
    """Return each distinct IKE_SA_INIT and first IKE_AUTH of the phone, whole or in fragments."""
    where = "isakmp.flag_r == 0 && isakmp.exchangetype <= 35 && isakmp.prop.number"
    columns = [f"-eisakmp.{each}" for each in fields]
    packets = json.loads(tshark(capture, capture.parent, "-Y", where, "-Tjson", *columns))
    found = []
    for packet in packets:
        shown = {k.removeprefix("isakmp."): v for k, v in packet["_source"]["layers"].items()}
        shown["typepayload"] = [t for t in shown.get("typepayload", ()) if t not in ("46", "53")]
        if shown not in found:
            found.append(shown)
    return found


def attach(lab, folder, *arguments, host="host4"):
    quick = "--ping", lab.env[host], "--interval", "0.01"
    status, result, errors = lab.client("attach", *quick, "--record", folder, *arguments)
    assert (status, result["ping"] and result["ping"]["received"]) == (0, 3), errors
    return folder / "capture.pcapng"


def test_the_profile_of_a_capture_attaches_as_its_phone_did(peerlab, tshark, tmp_path):
    lab = peerlab(
        "--ike", "aes128-sha1-sha256-modp2048,aes128ccm12-prfsha256-ecp256,3des-sha1-modp2048",
        "--esp", "aes128-sha256,aes128gcm16,aes128ctr-sha256",
    )  # fmt: skip
    captures = sorted((ROOT / "pcaps/third-party").glob("*/capture.pcap"))
    assert len(captures) >= 4
    for capture in captures:
        ours = []
        for session in range(1, 3 if "2 attaches" in run("profile", capture)[2] else 2):
            text = run("profile", capture, "--session", session)[1]
            (tmp_path / "p.toml").write_text(text)
            host = "host4" if "INTERNAL_IP4_ADDRESS" in text else "host6"
            made = attach(lab, tmp_path / "r", "--profile", tmp_path / "p.toml", host=host)
            ours += [each for each in requests(tshark, made, *FIELDS) if each not in ours]
        assert len(ours) >= 2 and ours == requests(tshark, capture, *FIELDS), capture


def test_handsets(peerlab, tshark, tmp_path):
    lab = peerlab("--eap-only")  # strongSwan signs only as a name that is in its certificate.
    for options, idr_type, attributes in [
        ("--idr keyid:sos --eap-only yes", "11", "1 8 3 20 16389 10 21 16390 24"),
        ("--profile samsung", "11", "2 1 3 16389 8 10 16390"),
        ("--profile android --idr EMERGENCY", "2", "1 8 3 10 20 21 7"),
    ]:
        auth = requests(tshark, attach(lab, tmp_path, *options.split()), *FIELDS)[-1]
        assert (auth["id.type"], auth["cfg.attr.type"]) == (["3", idr_type], attributes.split())


def test_entries_that_have_no_name(shared_lab, tshark, tmp_path):
    sample = (ROOT / "tests/config/profile-full-v1.toml").read_text()
    (tmp_path / "p.toml").write_text(sample.replace("keyid:", ""))
    capture = attach(shared_lab, tmp_path / "r", "--profile", tmp_path / "p.toml")
    init, *_, auth = requests(tshark, capture, *FIELDS)
    payloads = [each for each in init["typepayload"] if each not in ("2", "3")]
    assert payloads == ["43", "33", "40", "34", "41", "41", "41", "200"]
    assert init["notify.msgtype"] == ["16389", "16388", "45000"]
    assert (init["vid_bytes"], init["tf.id.encr"]) == (["4048b7d5"], ["23", "12"])
    assert auth["cfg.attr.type"] == ["2", "1", "20", "16391", "16392"]


def test_wireshark_and_decode_read_a_recording_under_aes_xcbc(peerlab, tshark, tmp_path):
    suites = "--ike", "aes128-aesxcbc-ecp256", "--esp", "aes128-aesxcbc"
    capture = attach(peerlab(*suites), tmp_path, *suites)
    assert requests(tshark, capture, *FIELDS)[-1]["tf.id.integ"] == ["5"]
    assert len(tshark(capture, tmp_path, "-Y", "icmp").splitlines()) == 6
    status, ladder, _ = run("decode", capture)
    assert (status, ladder.lower().count("echo re")) == (0, 6)
