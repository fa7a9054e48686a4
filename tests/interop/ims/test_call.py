"""`epdg-client call` against Kamailio and SIPp, and its security agreement against tshark."""

import json
import re
import struct
import subprocess
import wave
from itertools import pairwise

import pytest

from tests.interop.peerlab.handle import CLIENT
from tests.interop.peerlab.system import wait_for

LOCATION = ("--location", "48.2,16.37,40", "--civic", "country=AT,street=Bäckerstraße & Co")
SHORT = ("--duration", "0.2", "--linger", "0")


def call(lab, *options):
    status, result, errors = lab.client("call", *options)
    assert status == 0 and result["call"]["answered"], (result, errors)
    return result["call"], errors


def sip(tshark, recording, *fields):
    """Return these fields of each SIP message, after its time and its method or status."""
    names = ("frame.time_relative", "sip.Method", "sip.Status-Code", *fields)
    columns = [f"-e{name}" for name in names]
    output = tshark(recording / "capture.pcapng", recording, "-Ysip", "-Tfields", *columns)
    rows = [line.split("\t") for line in output.splitlines()]
    return [(float(at), method or status, *rest) for at, method, status, *rest in rows]


@pytest.mark.parametrize("version", ["4", "6"])
def test_registers_is_answered_and_hears_its_own_audio(shared_lab, tmp_path, version):
    lab, heard = shared_lab, tmp_path / "heard.wav"
    before = len(lab.log("pcscf")), len(lab.log(f"psap{version}_sip"))
    result, errors = call(lab, "--ip", version, "--duration", 1, *LOCATION, "--save-audio", heard)
    assert (result["mode"], result["pcscf"]) == ("registered", lab.env[f"pcscf{version}"])
    assert (result["transport"], result["protected"]) == ("tcp", False)
    assert "ignores the security agreement" in errors
    assert result["rtp_sent"] == 50 and result["rtp_received"] >= 45

    pcscf, psap = lab.log("pcscf")[before[0] :], lab.log(f"psap{version}_sip")[before[1] :]
    assert "algorithm=AKAv1-MD5" in pcscf and f"registered sip:{lab.env['imsi']}@" in pcscf
    assert "<gml:pos>48.2 16.37</gml:pos>" in psap and "From: <tel:+15555550100>" in psap
    assert "<ca:RD>Bäckerstraße &amp; Co</ca:RD>" in psap
    assert re.findall(r"^([A-Z]+) \S+ SIP/2.0", psap, re.M) == ["INVITE", "ACK", "BYE"]

    with wave.open(str(heard)) as file:
        levels = [level for (level,) in struct.iter_unpack("<h", file.readframes(8000))]
    rising = sum(a < 0 <= b for a, b in pairwise(levels))
    assert 340 <= rising <= 400 and max(levels) > 7000  # A second of 400 Hz.


def test_a_large_invite_in_udp_fragments(shared_lab):
    result, _ = call(shared_lab, "--sip-transport", "udp", *LOCATION, *SHORT)
    assert (result["mode"], result["transport"]) == ("registered", "udp")


@pytest.mark.parametrize(
    ("register", "cases"),
    [
        (
            "silent",
            [
                (("--emerg-reg", 2), "anonymous", "timeout", 2, 4),
                (("--parallel-after", 0.5), "parallel", "pending", 0.5, 2),
            ],
        ),
        ("reject", [((), "anonymous", "refused", 0, 2)]),
    ],
    ids=["silent", "reject"],
)
def test_the_call_does_not_depend_on_registration(peerlab, tshark, tmp_path, register, cases):
    lab = peerlab("--register", register)
    for options, mode, registration, earliest, latest in cases:
        result, _ = call(lab, *options, *SHORT, "--record", tmp_path / mode)
        assert (result["mode"], result["registration"]) == (mode, registration)
        rows = sip(tshark, tmp_path / mode, "sip.from.addr")
        at, _, caller = next(row for row in rows if row[1] == "INVITE")
        before = {row[1] for row in rows if row[0] < at}
        assert before == ({"REGISTER", "403"} if register == "reject" else {"REGISTER"})
        assert caller == "sip:anonymous@anonymous.invalid"
        # A REGISTER on TCP leaves only after the handshake. emerg-reg would wait for 10 s.
        assert earliest - 0.25 <= at - rows[0][0] < latest
        assert result["rtp_received"] > 0


def message(start, *headers, sdp=None):
    body = ""
    if sdp is not None:
        headers += ("Content-Type: application/sdp",)
        body = (
            f"v=0\no=- 1 {sdp} IN IP4 [local_ip]\ns=-\nc=IN IP4 [local_ip]\nt=0 0\n"
            "m=audio 6000 RTP/AVP 0\n"
        )
    head = "\n".join([start, *headers, "Call-ID: [call_id]", "Content-Length: [len]"])
    return f"<send><![CDATA[\n{head}\n\n{body}]]></send>"


def keep(name, header):
    return f'<ereg regexp=".*" search_in="hdr" header="{header}:" assign_to="{name}"/>'


def demand(header, pattern):
    check = f'regexp="{pattern}" search_in="hdr" header="{header}:" check_it="true"'
    return f'<action><ereg {check} assign_to="seen"/></action>'


def busy_psap():
    """A SIPp scenario that demands PRACK and a refresh, changes the session and hangs up."""
    contact = "Contact: <sip:[local_ip]:[local_port]>"
    to_invite = ("Via:[$via]", "From:[$from]", "To: <urn:service:sos>;tag=p", "CSeq: 1 INVITE")
    to_last = ("[last_Via:]", "[last_From:]", "[last_To:]", "[last_CSeq:]")

    def request(method, cseq, **more):
        via = "Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]"
        dialog = ("From: <urn:service:sos>;tag=p", "To:[$from]", f"CSeq: {cseq} {method}")
        return message(f"{method} [next_url] SIP/2.0", via, *dialog, contact, **more)

    timer = ("Session-Expires: 2;refresher=uac", "Require: timer", "Allow: UPDATE")
    steps = [
        f'<recv request="INVITE" rrs="true"><action>{keep("via", "Via")}{keep("from", "From")}',
        "</action></recv>",
        message("SIP/2.0 183 Progress", *to_invite, contact, "Require: 100rel", "RSeq: 7", sdp=1),
        f'<recv request="PRACK">{demand("RAck", "^ *7 1 INVITE")}</recv>',
        message("SIP/2.0 200 OK", *to_last),
        message("SIP/2.0 200 OK", *to_invite, contact, *timer),
        '<recv request="ACK"/>',
        f'<recv request="UPDATE">{demand("Session-Expires", "2;refresher=uac")}</recv>',
        message("SIP/2.0 200 OK", *to_last, contact),
        request("INVITE", 1, sdp=2),
        '<recv response="200"/>',
        request("ACK", 1),
        request("UPDATE", 2, sdp=3),
        '<recv response="200"/>',
        request("BYE", 3),
        '<recv response="200"/>',
    ]
    return '<?xml version="1.0"?>\n<scenario name="PSAP">\n' + "\n".join(steps) + "\n</scenario>\n"


def test_prack_session_timer_re_invite_update_and_bye_against_sipp(shared_lab, tmp_path):
    lab, address = shared_lab, shared_lab.env["psap4"]
    (tmp_path / "psap.xml").write_text(busy_psap())
    options = ["-sf", "psap.xml", "-i", address, "-p", 5070, "-mp", 6100, "-m", 1, "-nostdin"]
    sipp = lab.popen(["sipp", *options], role="core", cwd=tmp_path)
    assert wait_for(lambda: ":5070" in lab.run(["ss", "-uln"], role="core").stdout, 10)
    direct = ("--anonymous", "--pcscf", f"{address}:5070", "--sip-transport", "udp")
    result, _ = call(lab, *direct, "--duration", 10, "--linger", 0)
    output = sipp.communicate(timeout=10)
    assert sipp.returncode == 0, output
    assert result["ended_by"] == "network" and result["rtp_received"] > 0


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [("aes-cbc", ()), ("aes-gcm", ("--ip", "6")), ("null", ("--sip-transport", "udp"))],
)
def test_tshark_reads_the_sip_inside_the_nested_esp(tshark, tmp_path, algorithm, options):
    spec, phone, recording = tmp_path / "lab.toml", tmp_path / "phone.toml", tmp_path / "recording"
    spec.write_text(f'[ims]\nsec_algorithm = "{algorithm}"\nreliable_provisional = true\n')
    serve = [CLIENT, "lab", spec, "--write", tmp_path, "--duration", "60", "--quiet"]
    dial = [CLIENT, "call", "--config", phone, *options, *LOCATION, *SHORT, "--record", recording]
    with subprocess.Popen(serve, stdout=subprocess.DEVNULL) as lab:
        try:
            assert wait_for(phone.exists, 20)
            done = subprocess.run([*dial, "--json"], capture_output=True, timeout=60, check=True)
        finally:
            lab.terminate()
    assert json.loads(done.stdout)["call"]["security"] == algorithm

    rows = sip(tshark, recording, "esp.icv_good", "sip.Security-Verify", "xml.cdata")
    ladder = "REGISTER 401 REGISTER 200 INVITE 100 183 PRACK 200 180 200 ACK BYE 200"
    assert [row[1] for row in rows] == ladder.split()
    layers = [row[2].replace("True", "1") for row in rows]
    assert layers == ["1"] * 2 + ["1,1"] * 12  # One good ICV for each layer of ESP.
    assert "ipsec-3gpp" in rows[4][3] and "48.2 16.37" in rows[4][4] and "AT," in rows[4][4]
    faults = "_ws.malformed || esp.icv_bad == 1 || (sip && _ws.expert.severity >= note)"
    assert tshark(recording / "capture.pcapng", recording, "-Y", faults) == ""
