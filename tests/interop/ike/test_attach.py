"""The emergency attach against strongSwan and hostapd, read back by tshark."""

import json

import pytest

WRONG_KEY = "00" * 16


def attach(lab, *arguments, **options):
    quick = ("--ping", lab.env["host4"], "--interval", "0.01")
    return lab.client("attach", *quick, *arguments, **options)


def attached(lab, *arguments, **options):
    status, result, errors = attach(lab, *arguments, **options)
    assert (status, result["ping"] and result["ping"]["received"]) == (0, 3), errors
    return result


def test_attach_ping_and_detach(shared_lab, tshark, tmp_path):
    lab = shared_lab
    result = attached(lab, "--record", tmp_path)
    assert result["tunnel"]["pcscf"] == [lab.env["pcscf4"], lab.env["pcscf6"]]
    assert (result["tunnel"]["trust"], result["dropped"]) == ("certificate", {})
    assert "ESTABLISHED" not in lab.swanctl("--list-sas")

    def field(name, where):
        return tshark(
            tmp_path / "capture.pcapng", tmp_path, "-Y", where, "-Tfields", "-e", name
        ).split()

    assert field("frame.number", "_ws.malformed || _ws.expert.severity >= warning") == []
    assert field("isakmp.id.data.fqdn", "isakmp.messageid == 1 && isakmp.flag_r == 0") == [
        "EMERGENCY"
    ]
    lengths = field("isakmp.cfg.attr.length", "isakmp.cfg.type == 1")
    assert set(lengths[0].split(",")) == {"0"}
    assert sorted(field("icmp.type", "esp.icv_good == 1")) == ["0"] * 3 + ["8"] * 3


def test_it_needs_no_root(shared_lab):
    """An empty bounding set leaves uid 0 with no more rights on the network than any user."""
    unprivileged = ["setpriv", "--bounding-set=-net_raw,-net_admin,-net_bind_service"]
    argv = shared_lab.client_argv("attach", "--ping", shared_lab.env["host4"], "--count", "1")
    done = shared_lab.run([*unprivileged, *argv])
    assert (done.returncode, json.loads(done.stdout)["tunnel"]["esp_in_udp"]) == (0, True)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--cookie --nat --fragment-size 576", {"signature": "rsa-sha256"}),
        (
            "--cert ecdsa --ike aes128-sha256-modp2048 --esp aes128-sha256 --cookie",
            {
                "signature": "ecdsa-sha256",
                "ike": "aes128-sha256-prfsha256-modp2048",
                "esp": "aes128-sha256",
            },
        ),
        (
            "--ike aes256gcm16-prfsha384-ecp384 --esp aes256gcm16",
            {"ike": "aes256gcm16-prfsha384-ecp384", "esp": "aes256gcm16"},
        ),
    ],
    ids=["cookie-nat-fragments", "ecdsa-cbc-14", "gcm-20"],
)
def test_other_epdgs(peerlab, tshark, tmp_path, options, expected):
    result = attached(peerlab(*options.split()), "--record", tmp_path)
    assert result["tunnel"].items() >= expected.items()
    read = tshark(tmp_path / "capture.pcapng", tmp_path, "-Y", "_ws.malformed || icmp")
    assert (read.count("Echo"), "Malformed" in read) == (6, False)


@pytest.mark.parametrize(
    ("cert", "signature", "method", "scheme"),
    [
        ("rsa", "classic", "1", "rsa-sha1"),
        ("ecdsa", "classic", "9", "ecdsa-sha256"),
        ("rsa", "pss", "14", "rsa-pss-sha256"),
    ],
)
def test_other_signatures(peerlab, tshark, tmp_path, cert, signature, method, scheme):
    result = attached(peerlab("--cert", cert, "--signature", signature), "--record", tmp_path)
    assert (result["tunnel"]["trust"], result["tunnel"]["signature"]) == ("certificate", scheme)
    assert any("SHA-1" in each for each in result["warnings"]) == (scheme == "rsa-sha1")
    methods = tshark(tmp_path / "capture.pcapng", tmp_path, "-Tfields", "-eisakmp.auth.method")
    assert methods.split() == [method, "2", "2"]


def test_eap_only(peerlab):
    lab = peerlab("--eap-only")
    assert attached(lab, without=["--ca"])["tunnel"]["trust"] == "eap-only"
    status, result, _ = attach(lab)
    assert (status, "--eap-only yes" in result["error"]["hint"]) == (1, True)


def test_every_algorithm(peerlab):
    suites = [
        ("aes256-sha512-modp3072", "aes256-sha512"),
        ("aes128-sha1-x25519", "aes128-sha1"),
        ("aes192-sha384-ecp521", "null-sha256"),
        ("3des-md5-modp768", "3des-md5"),
        ("aes128-sha1-modp1024", "aes128gcm12"),
        ("aes128-sha256-modp1536", "aes256-sha384"),
        ("aes128-aesxcbc-modp6144", "aes128-aesxcbc"),
        ("aes256-sha256-prfaesxcbc-modp8192", "aes256-aesxcbc"),
    ]
    ike, esp = (",".join(each) for each in zip(*suites, strict=True))
    lab = peerlab("--ike", ike, "--esp", esp)
    for ike, esp in suites:
        assert attached(lab, "--ike", ike, "--esp", esp)["tunnel"]["esp"] == esp


def test_ipv6_outside_and_inside(shared_lab):
    env = shared_lab.env
    result = attached(shared_lab, "--epdg", env["epdg6"], "--ip", "6", "--ping", env["host6"])
    assert (result["tunnel"]["epdg"], result["tunnel"]["ip4"]) == (env["epdg6"], None)


def test_our_own_fragments(shared_lab, tshark, tmp_path):
    many = ",".join(
        f"aes{b}-{h}" for b in (128, 256) for h in ("sha1", "sha256", "sha384", "sha512")
    )
    attached(shared_lab, "--mtu", "576", "--esp", many, "--record", tmp_path)
    ours = "isakmp.frag.total == 2 && isakmp.flag_r == 0"
    assert len(tshark(tmp_path / "capture.pcapng", tmp_path, "-Y", ours).splitlines()) == 2


def test_resynchronisation_and_temporary_identities(shared_lab, tmp_path):
    options = [
        "--apn",
        "ims",
        "--imsi",
        "001010000000077",
        "--state",
        tmp_path / "state",
        "--ladder",
    ]
    _, _, ladder = attach(shared_lab, *options, "--sqn", "100000")
    assert "Synchronization-Failure" in ladder and "echo reply" in ladder
    _, _, ladder = attach(shared_lab, *options)
    assert "IDi=4" in ladder and "Reauthentication" in ladder and "echo reply" in ladder
    shared_lab.run([shared_lab.client_argv()[0], "state", tmp_path / "state", "--power-cycle"])
    _, _, ladder = attach(shared_lab, *options)
    assert "IDi=2" in ladder and "echo reply" in ladder


def test_abroad_with_a_silent_epdg(peerlab):
    result = attached(peerlab("--silent-epdg"), "--country", "002")
    assert [each["outcome"] for each in result["attempts"]] == ["no-response", "connected"]
    assert "mnc002.mcc002" in result["tunnel"]["name"]


def test_handover(peerlab):
    lab = peerlab("--pool4", "203.0.113.200/32")
    for held, kept in (("203.0.113.200", True), ("203.0.113.201", False)):
        tunnel = attached(lab, "--handover-ip4", held)["tunnel"]
        assert (tunnel["address_kept"], tunnel["ip6"]) == (kept, None)


@pytest.mark.parametrize(
    ("arguments", "without", "code"),
    [
        (["--k", WRONG_KEY], [], "sim-key-mismatch"),
        ([], ["--ca"], "untrusted-ca"),
        (["--server-name", "other.example"], [], "wrong-name"),
        (["--ike", "aes128-sha1-modp1024"], [], "no-ike-proposal"),
        (["--esp", "3des-md5"], [], "no-esp-proposal"),
        (["--idr", "sos"], [], "authentication-failed"),
        (["--epdg", "198.51.100.99", "--timeout", "0.5"], [], "epdg-silent"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_no_sa(shared_lab, arguments, without, code):
    status, result, errors = attach(shared_lab, *arguments, without=without)
    assert (status, result["error"]["code"], result["tunnel"]) == (1, code, None), errors
    assert "ESTABLISHED" not in shared_lab.swanctl("--list-sas")


def test_a_mistyped_idr_is_led_back_to_the_standard_one(shared_lab):
    _, result, _ = shared_lab.client("attach", "--idr", "EMERGENZY")
    assert result["error"]["hint"].startswith("Try --idr EMERGENCY")
