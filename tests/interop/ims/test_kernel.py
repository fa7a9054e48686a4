"""Calls through kernel IPsec and Kamailio's IMS modules to baresip. See kernellab/README.md."""

import json
import re
import time

import pytest

from tests.interop.kernellab.handle import KernelLab
from tests.interop.kernellab.tones import PSAP_TONE, seconds_of_tone
from tests.interop.peerlab.system import wait_for


@pytest.fixture
def call(tmp_path):
    """Return a function that makes a call, in which each end must hear the other for a second."""

    def run(network, *options, duration=2, meanwhile=lambda lab: None):
        heard = tmp_path / "heard.wav"
        with KernelLab(tmp_path / "lab", *network.split()) as lab:
            argv = lab.client_argv("call", "--duration", duration, "--save-audio", heard, *options)
            phone = lab.popen(argv)
            meanwhile(lab)
            output, errors = phone.communicate(timeout=90)
            assert phone.returncode == 0, output + errors
            seen = lab.observe()
        assert seen.xfrm_errors == 0
        assert seen.psap_heard >= 1
        assert seconds_of_tone(heard, PSAP_TONE) >= 1
        return seen, json.loads(output)["call"]

    return run


def test_raw_esp_and_protected_tcp(call):
    seen, _ = call("", "--sip-transport", "tcp")
    assert seen.raw_esp >= 100 and seen.udp_esp == 0
    assert (seen.invite, seen.security) == (["protected-tcp"], {"hmac-sha-1-96/null"})


def test_esp_in_udp_and_encrypted_sip_over_ipv6(call):
    options = "--ip", "6", "--sip-transport", "udp", "--location", "48.2,16.37,40"
    seen, _ = call("--nat --ealg aes-cbc --stale-sqn", *options)
    assert seen.udp_esp >= 100 and seen.raw_esp == 0
    assert (seen.invite, seen.security) == (["protected-udp"], {"hmac-sha-1-96/aes-cbc"})


def test_the_call_outlives_its_registration_and_its_child_sa(call):
    options = "--sip-transport", "tcp", "--epdg", "2001:db8:2::10"
    seen, _ = call("--expires 4 --rechallenge --child-rekey 2", *options, duration=5)
    assert seen.registrations >= 2 and seen.raw_esp >= 200
    assert seen.bye == ["protected-tcp"]


def test_the_psap_holds_resumes_and_hangs_up(call):
    def operate(lab):
        lab.wait_for_log("psap4", "Call established", 60)
        time.sleep(2)  # Of talk.
        for command in ("hold", "resume"):
            acknowledged = lab.log("pcscf").count("the PSAP sends ACK")
            lab.command_psap(command)
            assert wait_for(lambda n=acknowledged: lab.log("pcscf").count("sends ACK") > n, 30)
        lab.command_psap("hangup")

    seen, result = call("", duration=60, meanwhile=operate)
    assert (seen.bye, result["ended_by"]) == ([], "network")


@pytest.mark.parametrize("codec", ["AMR", "AMR-WB"])
def test_a_gateway_transcodes(call, codec):
    seen, result = call(f"--gateway {codec}")
    assert (result["codec"], seen.codecs) == (codec.lower(), {"g722"})


def test_a_pcscf_at_its_defaults(call):
    seen, result = call("--stock-pcscf")
    assert (seen.registrations, result["mode"]) == (1, "registered")


def test_a_phone_registers_again_from_an_address_that_the_pcscf_remembers(tmp_path):
    with KernelLab(tmp_path, "--stock-pcscf", "--stale-sqn") as lab:
        results = [lab.client("call", "--duration", 0.2)[1] for _ in range(2)]
    assert results[0]["tunnel"]["ip4"] == results[1]["tunnel"]["ip4"]
    assert [each["call"]["mode"] for each in results] == ["registered"] * 2


def test_rtp_from_another_address_than_the_sdp_names(call):
    _, result = call("--multihomed-psap")
    assert result["rtp_received"] >= 50


def test_a_softphone_with_only_octet_aligned_amr(call):
    seen, _ = call("--codecs AMR/8000")
    assert seen.codecs == {"amr"}


def test_a_pcscf_with_only_md5(call):
    seen, _ = call("--alg hmac-md5-96 --ealg null")
    assert seen.security == {"hmac-md5-96/null"}


def test_reports_and_keys(call):
    seen, result = call("", "--dtmf", "1#", duration=8)
    assert seen.rtcp_from_ue >= 1 and result["rtcp_received"] >= 1
    assert re.sub(r"(.)\1+", r"\1", seen.dtmf) == "1#"  # A key's end is sent three times.
