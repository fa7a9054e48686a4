"""Rekeys, liveness checks, Delete and AUTH_LIFETIME, against strongSwan."""

import signal
from pathlib import Path

import pytest

from tests.interop.holding import Held, has_no_sa, run
from tests.interop.peerlab.system import wait_for

HOST = "203.0.113.10"
TIMERS = ("--child-rekey", "2", "--ike-rekey", "3")
XCBC = ("--ike", "aes128-aesxcbc-ecp256", "--esp", "aes128-aesxcbc")
PFS = ("--esp", "aes128gcm16-ecp256")


def test_400_pings_return_whoever_rekeys(peerlab, tmp_path_factory):
    cases = [  # The ePDG's options and the client's. They run side by side.
        (TIMERS, ()),
        ((), TIMERS),
        ((*TIMERS, *PFS, "--nat"), ()),
        (PFS, TIMERS),
        ((*TIMERS, *XCBC), XCBC),
        (
            ("--child-rekey", "1", "--ike-rekey", "2"),
            ("--child-rekey", "1.05", "--ike-rekey", "2.1"),
        ),
    ]
    labs = [peerlab(*theirs) for theirs, _ in cases]
    pings = "--ping", HOST, "--count", 400, "--interval", 0.02
    clients = [
        Held(lab, tmp_path_factory.mktemp("ue"), *pings, *ours)
        for lab, (_, ours) in zip(labs, cases, strict=True)
    ]
    for lab, client, case in zip(labs, clients, cases, strict=True):
        result = client.end()
        tunnel = result["tunnel"]
        assert (result["ping"]["received"], tunnel["reattaches"]) == (400, 0), case
        assert tunnel["child_rekeys"] >= 2 and tunnel["ike_rekeys"] >= 1, case
        assert tunnel["esp"].endswith("ecp256") or PFS[1] not in case[0], case
        assert result["warnings"] == [], case
        assert has_no_sa(lab), case


@pytest.mark.parametrize("side", ["client", "epdg"])
def test_a_detach_leaves_no_replaced_sa_whose_delete_was_lost(peerlab, tmp_path, side):
    rekey = ("--ike-rekey", "1")
    lab = peerlab(*rekey if side == "epdg" else ())
    port = "sport" if side == "epdg" else "dport"
    informational = f"udp {port} 4500 @th,64,32 0 @th,240,8 37"
    rule = f"add rule inet access silent_epdg {informational} numgen inc mod 999 0 counter drop"
    run(lab, "nft --file -", "access", input=rule)
    client = Held(lab, tmp_path, "--hold", "inf", *rekey if side == "client" else ())
    client.wait_for("CREATE_CHILD_SA", 2)
    assert wait_for(lambda: "packets 1 " in run(lab, "nft list ruleset", "access"), 10)
    assert client.end(signal.SIGTERM)["warnings"] == []
    assert has_no_sa(lab)


def test_liveness_checks_both_ways_and_keepalives(peerlab, tmp_path, tshark):
    lab = peerlab("--dpd", "1", "--nat")
    client = Held(lab, tmp_path, "--hold", "inf", "--keepalive", 1, "--record", tmp_path / "r")
    lab.wait_for_log("charon", "parsed INFORMATIONAL response 1 [ ]")
    assert client.end(signal.SIGINT)["dropped"] == {}
    assert tshark(tmp_path / "r/capture.pcapng", tmp_path / "r", "-Y", "udpencap.nat_keepalive")

    lab = peerlab()
    client = Held(lab, tmp_path, "--hold", 2.5, "--liveness", 1)
    assert client.end()["tunnel"]["reattaches"] == 0
    lab.wait_for_log("charon", "parsed INFORMATIONAL request 5 [ ]")


@pytest.mark.parametrize("what", [("--ike", "emergency"), ("--child", "pdn")])
def test_a_delete_from_strongswan_ends_the_hold(peerlab, tmp_path, what):
    lab = peerlab()
    client = Held(lab, tmp_path, "--hold", "inf")
    client.addresses()
    assert "terminate completed successfully" in lab.swanctl("--terminate", *what)
    assert client.end(status=1)["error"]["code"] == "tunnel-deleted"
    assert has_no_sa(lab)


def test_auth_lifetime_is_met_with_a_new_attach(peerlab, tmp_path):
    lab = peerlab()
    (conf,) = Path(lab.env["log_charon"]).parents[1].rglob("swanctl.conf")
    conf.write_text(conf.read_text().replace("over_time", "reauth_time = 3s\n    over_time"))
    lab.swanctl("--load-conns")
    client = Held(lab, tmp_path, "--hold", "inf")
    client.wait_for("AUTH_LIFETIME is running out")
    client.wait_for("CFG_REPLY", 2)
    assert lab.swanctl("--list-sas").count("ESTABLISHED") == 1
    tunnel = client.end(signal.SIGTERM)["tunnel"]
    assert tunnel["reattaches"] >= 1 and tunnel["address_kept"]
