"""EAP-AKA' against hostapd, and the ways out of trouble against strongSwan."""

import json
import signal
import sys

import pytest

from epdg_client.crypto.offers import LEGACY_IKE
from tests.interop.holding import Held, batch, run
from tests.interop.ike.test_attach import attached

PINGS = ("--ping", "203.0.113.10", "--interval", 0.02)
PRIME_FIRST = "001019990000001"  # See hostapd.users.
FIRST_AUTH = "udp sport 4500 @th,64,32 0 @th,240,8 35 @th,256,32 1"  # The response.


def eap(tshark, folder, field="eap.aka.subtype"):
    fields = "-Y", "eap.code == 1", "-Tfields", "-eeap.type", f"-e{field}"
    rows = tshark(folder / "capture.pcapng", folder, *fields).splitlines()
    return [row.replace("\t", "/") for row in rows if row[:2] in ("23", "50")]


def test_aka_prime_with_resynchronisation_reauthentication_and_a_pseudonym(
    shared_lab, tshark, tmp_path
):
    state = tmp_path / "state"
    options = "--apn", "ims", "--imsi", "001010000000901", "--sqn", 5000, "--state", state
    for name, requests in [
        ("first", ["50/1", "50/1"]),
        ("fast", ["50/13"]),
        ("pseudonym", ["50/1"]),
    ]:
        if name == "pseudonym":
            stored = json.loads(state.read_text())
            state.write_text(json.dumps(stored | {"aka": stored["aka"] | {"reauth": None}}))
        result = attached(shared_lab, *options, "--eap", "aka-prime", "--record", tmp_path / name)
        assert (result["tunnel"]["auth"], result["warnings"]) == ("eap-aka-prime", [])
        assert [each for each in eap(tshark, tmp_path / name) if each != "50/5"] == requests
    argv = shared_lab.client_argv()[:1]
    decoded = shared_lab.run([*argv, "decode", tmp_path / "first/capture.pcapng", "--json"]).stdout
    assert "AKA'-Challenge" in decoded and "AT_KDF=1 AT_KDF_INPUT=WLAN" in decoded
    assert shared_lab.run([*argv, "replay", tmp_path / "fast"]).returncode == 0


def test_aka_prime_when_hostapd_proposes_it_and_its_bid_when_we_decline(
    shared_lab, tshark, tmp_path
):
    assert attached(shared_lab, "--imsi", PRIME_FIRST)["tunnel"]["auth"] == "eap-aka-prime"
    result = attached(shared_lab, "--imsi", PRIME_FIRST, "--eap", "aka", "--record", tmp_path)
    assert result["tunnel"]["auth"] == "eap-aka"
    assert eap(tshark, tmp_path) == ["50/5", "23/5", "23/1"]


BID_DOWN = """
import sys
from epdg_client.eap.peer import EapPeer
answer = EapPeer._answer
def forged(self, request, *rest):  # As from a relay, which refuses EAP-AKA' in our name.
    if request.type == 50:
        return bytes((2, request.identifier, 0, 6, 3, 23))
    return answer(self, request, *rest)
EapPeer._answer = forged
from epdg_client.cli.main import main
main(sys.argv[1:])
"""


def test_hostapds_bid_exposes_a_forged_nak(shared_lab):
    argv = shared_lab.client_argv("attach", "--imsi", PRIME_FIRST, "--eap", "aka-prime,aka")
    done = shared_lab.run([sys.executable, "-c", BID_DOWN, *argv[1:]])
    assert json.loads(done.stdout)["error"]["code"] == "eap-bidding-down", done.stderr


def test_a_pseudonym_that_is_refused_gives_way_to_the_imsi(shared_lab, tmp_path):
    options = "--apn", "ims", "--imsi", "001010000000902", "--state", tmp_path / "state"
    attached(shared_lab, *options)
    stored = json.loads((tmp_path / "state").read_text())
    stored["aka"] = {"pseudonym": "unreadable", "reauth": None}
    (tmp_path / "state").write_text(json.dumps(stored))
    attempts = attached(shared_lab, *options)["attempts"]
    assert [each["outcome"] for each in attempts] == ["rejected", "connected"]


def test_group_2_with_pfs_whoever_rekeys(peerlab, tmp_path_factory):
    only, timer = "aes128-sha1-modp1024", ("--child-rekey", "1")
    clients = [
        Held(
            peerlab("--ike", only, "--esp", only, *theirs),
            tmp_path_factory.mktemp("ue"),
            *(*PINGS, "--count", 100, "--ike", LEGACY_IKE, *ours),
        )
        for theirs, ours in [(timer, ()), ((), timer)]
    ]
    for result in (client.end() for client in clients):
        assert (result["ping"]["received"], result["tunnel"]["esp"]) == (100, only)
        assert (result["tunnel"]["reattaches"], result["warnings"]) == (0, [])


@pytest.mark.parametrize("lost", ["requests", "responses"])
def test_strongswan_answers_when_later_tries_go_in_fragments(peerlab, tmp_path, lost):
    """It has then already answered the whole request, or has never seen it."""
    lab = peerlab("--cert", "ecdsa", "--fragment-size", "1400")
    rule = f"{FIRST_AUTH} numgen inc mod 999 0-2"
    if lost == "requests":
        rule = FIRST_AUTH.replace("sport", "dport") + " @th,224,8 46"
    run(lab, "nft --file -", "access", input=f"add rule inet access silent_epdg {rule} drop")
    options = "--esp", "aes128gcm16", "--epdg", "198.51.100.10", "--timeout", 8
    assert attached(lab, *options)["timings_ms"]["ike_auth"] > 1500
    assert lost == "responses" or "received fragment #2 of 2" in lab.log("charon")


def test_the_first_liveness_check_behind_a_nat_updates_nothing(peerlab, tmp_path):
    lab = peerlab()
    rule = 'add rule inet access translate oifname "wan0" masquerade'  # It keeps its mapping.
    run(lab, "nft --file -", "access", input=rule)
    client = Held(lab, tmp_path, "--hold", "inf", "--liveness", 0.3)
    lab.wait_for_log("charon", "parsed INFORMATIONAL request 6 [ N(NATD_S_IP) N(NATD_D_IP) ]")
    client.end(signal.SIGINT)
    assert "N(UPD_SA_ADDR)" not in lab.log("charon")


def test_the_phone_follows_an_epdg_that_changes_its_address(peerlab, tmp_path):
    lab = peerlab()
    client = Held(lab, tmp_path, *PINGS, "--count", 150, "--epdg", "198.51.100.10")
    client.wait_for("echo reply 10,")
    link = run(lab, "ip -brief address show to 198.51.100.10", "epdg").split()[0].partition("@")[0]
    run(lab, f"sysctl -w net.ipv4.conf.{link}.promote_secondaries=1", "epdg")
    change = f"address add 198.51.100.77/24 dev {link}", f"address del 198.51.100.10/24 dev {link}"
    batch(lab, *change, role="epdg")
    tunnel = client.end()["tunnel"]
    assert (tunnel["epdg"], tunnel["moves"], tunnel["reattaches"]) == ("198.51.100.77", 1, 0), (
        client.ladder + lab.log("charon")[-3000:]
    )
    assert "echo reply 150," in client.ladder
