"""Shipped scenarios, pointed at strongSwan and Kamailio by flags alone."""


def run(lab, *arguments):
    status, result, err = lab.client("run", *arguments, "--dns", lab.env["dns4"])
    assert (result.get("target"), result.get("clock")) == ("epdg", "real"), err
    return status, result


def test_a_move_between_two_real_addresses(peerlab):
    lab = peerlab("--pool4", "203.0.113.200/32")
    lab.run(["ip", "address", "add", "192.0.2.11/24", "dev", "wlan0"]).check_returncode()
    where = "--move-to", "192.0.2.11", "--ping", lab.env["host4"]
    status, result = run(lab, "wlan-to-wlan", "--repeat", 1, *where)
    mobike, again = (variant["runs"][0]["figures"] for variant in result["variants"])
    # A loaded machine may exceed the scenario's bound on time, but nothing else.
    failures = [f for each in result["variants"] for f in each["runs"][0]["failures"]]
    assert {each["figure"] for each in failures} <= {"interruption_ms"}, failures
    assert status == bool(failures)
    assert (mobike["moves"], mobike["address_kept"], again["reattaches"]) == (1, True, 1)
    assert mobike["lost"] < mobike["sent"] / 2 and again["lost"] < again["sent"]
    lab.wait_for_log("charon", "remote endpoint changed from 192.0.2.10")


def test_a_handover_keeps_the_one_address_of_the_pool_and_no_other(peerlab):
    lab = peerlab("--pool4", "203.0.113.200/32")
    arguments = "3gpp-to-wlan-ipv4", "--ping", lab.env["host4"], "--handover-ip4"
    status, result = run(lab, *arguments, "203.0.113.200", "--repeat", 2)
    assert (status, result["variants"][0]["passed"]) == (0, 2), result["error"]
    figures = result["variants"][0]["runs"][1]["figures"]
    handover, after = (each["figures"] for each in result["variants"][0]["runs"][1]["steps"][3:])
    assert figures["ip4"] == "203.0.113.200"
    for each in figures, handover:
        assert (each["interruption_ms"], each["lost"]) == (None, None)
    assert handover["duration_ms"] > 0 and after["sent"] > 0 and after["lost"] == 0
    assert "Not judged in step 4 (handover to wlan): lost was not measured." in result["warnings"]

    status, result = run(lab, *arguments, "203.0.113.201", "--repeat", 1)
    assert status == 1
    assert "address_kept should be true, but it was false" in result["error"]["message"]
    assert "ESTABLISHED" not in lab.swanctl("--list-sas")


def test_rekeys_and_a_call_under_probes_of_both_families(shared_lab, tmp_path):
    (tmp_path / "s.toml").write_text(f"""
        phone.linger = 5
        expect = {{ lost = 0, sent = {{ min = 2 }}, child_rekeys = 1, ike_rekeys = 1 }}
        step = [
            {{ do = "attach" }},
            {{ do = "probe", host = ["{shared_lab.env["host4"]}", "{shared_lab.env["host6"]}"] }},
            {{ do = "rekey" }},
            {{ do = "rekey", sa = "ike" }},
            {{ do = "call", duration = 0.3, expect = {{ mode = "registered", answered = true }} }},
        ]""")
    status, result = run(shared_lab, tmp_path / "s.toml")
    assert status == 0, result["error"]
    assert result["variants"][0]["runs"][0]["figures"]["rtp_received"] > 0
