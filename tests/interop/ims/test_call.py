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


CONTACT = "Contact: <sip:[local_ip]:[local_port]>"
OK = "SIP/2.0 200 OK"
TO_LAST = ("[last_Via:]", "[last_From:]", "[last_To:]", "[last_CSeq:]")


def message(start, *headers, sdp=None, port=6000, lines=()):
    body = ""
    if sdp is not None:
        headers += ("Content-Type: application/sdp",)
        body = (
            f"v=0\no=- 1 {sdp} IN IP4 [local_ip]\ns=-\nc=IN IP4 [local_ip]\nt=0 0\n"
            f"m=audio {port} RTP/AVP 0\n"
        ) + "".join(f"a={each}\n" for each in lines)
    head = "\n".join([start, *headers, "Call-ID: [call_id]", "Content-Length: [len]"])
    return f"<send><![CDATA[\n{head}\n\n{body}]]></send>"


def keep(name, header):
    return f'<ereg regexp=".*" search_in="hdr" header="{header}:" assign_to="{name}"/>'


def demand(method, header, pattern):
    """Receive a request in which this header, or else the body, must match."""
    where = f'search_in="hdr" header="{header}:"' if header else 'search_in="body"'
    check = f'<ereg regexp="{pattern}" {where} check_it="true" assign_to="seen"/>'
    kept = keep("via", "Via") + keep("from", "From") + keep("cseq", "CSeq")
    if method == "INVITE":
        return f'<recv request="INVITE" rrs="true"><action>{check}{kept}</action></recv>'
    return f'<recv request="{method}"><action>{check}</action></recv>'


def respond(status, *headers, tag="p", **more):
    """Respond to the INVITE."""
    dialog = ("Via:[$via]", "From:[$from]", f"To: <urn:service:sos>;tag={tag}", "CSeq:[$cseq]")
    return message(f"SIP/2.0 {status}", *dialog, CONTACT, *headers, **more)


def request(method, cseq, tag="p", **more):
    via = "Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]"
    dialog = (f"From: <urn:service:sos>;tag={tag}", "To:[$from]", f"CSeq: {cseq} {method}")
    return message(f"{method} [next_url] SIP/2.0", via, *dialog, CONTACT, **more)


def call_sipp(lab, folder, steps, *options):
    """Call a SIPp that must get through these steps."""
    scenario = '<?xml version="1.0"?>\n<scenario name="PSAP">\n{}\n</scenario>\n'
    (folder / "psap.xml").write_text(scenario.format("\n".join(steps)))
    address = lab.env["psap4"]
    argv = ["sipp", "-sf", "psap.xml", "-i", address, "-p", 5070, "-mp", 6100, "-m", 1, "-nostdin"]
    sipp = lab.popen(argv, role="core", cwd=folder)
    assert wait_for(lambda: ":5070" in lab.run(["ss", "-uln"], role="core").stdout, 10)
    direct = ("--anonymous", "--pcscf", f"{address}:5070", "--sip-transport", "udp")
    outcome = call(lab, *direct, "--linger", 0, *options)
    output = sipp.communicate(timeout=10)
    assert sipp.returncode == 0, output
    return outcome


def test_prack_session_timer_re_invite_update_and_bye_against_sipp(shared_lab, tmp_path):
    steps = [
        demand("INVITE", "Supported", "100rel, timer"),
        respond("183 Progress", "Require: 100rel", "RSeq: 7", sdp=1),
        demand("PRACK", "RAck", "^ *7 1 INVITE"),
        message(OK, *TO_LAST),
        respond("200 OK", "Session-Expires: 2;refresher=uac", "Require: timer", "Allow: UPDATE"),
        '<recv request="ACK"/>',
        demand("UPDATE", "Session-Expires", "2;refresher=uac"),
        message(OK, *TO_LAST, CONTACT),
        request("INVITE", 1, sdp=2),
        '<recv response="200"/>',
        request("ACK", 1),
        request("UPDATE", 2, sdp=3),
        '<recv response="200"/>',
        request("BYE", 3),
        '<recv response="200"/>',
    ]
    result, _ = call_sipp(shared_lab, tmp_path, steps, "--duration", 10)
    assert result["ended_by"] == "network" and result["rtp_received"] > 0


def test_a_421_an_announcement_preconditions_and_moved_media_against_sipp(
    shared_lab, tshark, tmp_path
):
    desired = [f"des:qos mandatory {each} sendrecv" for each in ("local", "remote")]
    asking = ["curr:qos local none", "curr:qos remote none", *desired, "conf:qos remote sendrecv"]
    met = ["curr:qos local sendrecv", "curr:qos remote sendrecv", *desired]
    reliable = "183 Progress", "Require: 100rel", "RSeq: 1", "Allow: UPDATE"
    steps = [
        demand("INVITE", "P-Early-Media", "supported"),
        respond("421 Extension Required", "Require: precondition"),
        '<recv request="ACK"/>',
        demand("INVITE", "Require", "precondition"),
        respond(*reliable, "P-Early-Media: sendrecv", tag="notice", sdp=1, port=7000),
        demand("PRACK", "To", "tag=notice"),
        message(OK, *TO_LAST),
        request("UPDATE", 1, tag="notice", sdp=2, port=7000, lines=["inactive"]),
        '<recv response="200"/>',
        respond(*reliable, "Require: precondition", sdp=1, port=8000, lines=asking),
        demand("PRACK", "To", "tag=p"),
        message(OK, *TO_LAST),
        demand("UPDATE", None, "a=curr:qos local sendrecv"),
        message(OK, *TO_LAST, CONTACT, sdp=2, port=8000, lines=met),
        respond("200 OK", sdp=3),  # Port 6000 echoes.
        '<recv request="ACK"/>',
        '<recv request="BYE"/>',
        message(OK, *TO_LAST),
    ]
    record = tmp_path / "recording"
    result, errors = call_sipp(shared_lab, tmp_path, steps, "--duration", 0.5, "--record", record)
    assert result["rtp_received"] > 0 and "the 200 moves the audio" in errors
    sent = f"rtp && ip.dst == {shared_lab.env['psap4']}", "-Tfields", "-Eoccurrence=l"
    ports = tshark(record / "capture.pcapng", record, "-Y", *sent, "-eudp.dstport").split()
    assert list(dict.fromkeys(ports)) == ["7000", "6000"]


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
