"""The media of `epdg-client call` against baresip and linphone, each behind its own proxy."""

import math
import re
import struct
import subprocess
import wave
from itertools import pairwise

import pytest

from tests.interop.peerlab.system import wait_for

# A softphone does not answer to a service URN, so this stands in for the E-CSCF.
PROXY = """#!KAMAILIO
children=1
disable_tcp=yes
dns=no
auto_aliases=no
listen=udp:{pcscf}:5080
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "rr.so"
loadmodule "pv.so"
loadmodule "siputils.so"
request_route {{
    if (has_totag()) loose_route();
    else {{
        record_route();
        $ru = "sip:psap@{psap}:5090";
    }}
    t_relay();
}}
"""
BARESIP = """
sip_listen {psap}:5090
net_interface {psap}
dns_server 127.0.0.1:53
rtp_ports 7000-7999
audio_source aufile,tone.wav
audio_player aubridge,nowhere
audio_alert aubridge,nowhere
snd_path .
module_path /usr/lib/baresip/modules
module g711.so
module amr.so
module aufile.so
module aubridge.so
module sndfile.so
module_tmp account.so
module_app menu.so
module_app rtcpsummary.so
"""
LINPHONE = """
[sip]
sip_port=5090
sip_tcp_port=0
sip_tls_port=0
use_ipv6=0
contact=sip:psap@{psap}
"""


@pytest.fixture
def softphone(shared_lab, tmp_path):
    """Return a function that starts one, and returns a function that calls it."""
    lab, children = shared_lab, []

    def serve(name, port, *argv, **options):
        with (tmp_path / f"{name}.log").open("w") as log:
            options |= {"cwd": tmp_path, "stdout": log, "stderr": subprocess.STDOUT}
            children.append(lab.popen(argv, role="core", stdin=subprocess.PIPE, **options))
        assert wait_for(lambda: f":{port} " in lab.run(["ss", "-uln"], role="core").stdout, 20)

    def call(*options):
        way = "--anonymous", "--pcscf", f"{lab.env['pcscf4']}:5080", "--sip-transport", "udp"
        status, result, errors = lab.client("call", *way, "--linger", 0, *options)
        assert status == 0 and not {"rtp-malformed", "rtcp-malformed"} & set(result["dropped"]), (
            result,
            errors,
            (tmp_path / "phone.log").read_text()[-3000:],
        )
        return result["call"]

    def start(ready, *argv, **options):
        config = PROXY.format(pcscf=lab.env["pcscf4"], psap=lab.env["psap4"])
        (tmp_path / "proxy.cfg").write_text(config)
        serve("proxy", 5080, "kamailio", "-DD", "-E", "-Y", tmp_path, "-f", tmp_path / "proxy.cfg")
        serve("phone", 5090, "stdbuf", "-oL", *argv, **options)
        assert wait_for(lambda: ready in (tmp_path / "phone.log").read_text(), 20)
        return call

    yield start
    for child in children:
        child.terminate()
        child.wait(20)


def write_tone(path, rate, hertz):
    levels = [round(8000 * math.sin(math.tau * hertz * n / rate)) for n in range(rate)]
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, rate, 0, "NONE", ""))
        file.writeframes(struct.pack(f"<{rate}h", *levels) * 30)


def pitch(path):
    """Return the frequency of the tone that a file has most of the time."""
    with wave.open(str(path)) as file:
        rate = file.getframerate()
        levels = [level for (level,) in struct.iter_unpack("<h", file.readframes(10**6))]
    rises = [n for n, (a, b) in enumerate(pairwise(levels)) if a < 0 <= b]
    spans = sorted(b - a for a, b in zip(rises, rises[10:], strict=False))
    assert max(levels) > 3000 and len(spans) > 100
    return 10 * rate / spans[len(spans) // 2]


@pytest.mark.parametrize(
    ("codec", "theirs", "rate", "seconds"),
    [("amr-wb", "AMR-WB/16000", 16000, 7), ("amr", "AMR/8000", 8000, 1)],
)
def test_baresip(softphone, shared_lab, tmp_path, codec, theirs, rate, seconds):
    psap, log = shared_lab.env["psap4"], tmp_path / "phone.log"
    (tmp_path / "config").write_text(BARESIP.format(psap=psap))
    account = f"<sip:psap@{psap}>;regint=0;answermode=auto;audio_codecs={theirs}\n"
    (tmp_path / "accounts").write_text(account)
    write_tone(tmp_path / "tone.wav", rate, 1000)
    call = softphone("baresip is ready", "baresip", "-4", "-f", tmp_path)
    result = call("--duration", seconds, "--dtmf", "1#", "--save-audio", tmp_path / "heard.wav")
    assert wait_for(lambda: "terminated" in log.read_text(), 10)

    assert result["codec"] == codec
    assert pitch(tmp_path / "heard.wav") == pytest.approx(1000, abs=20)
    assert pitch(next(tmp_path.glob("*-dec.wav"))) == pytest.approx(400, abs=8)
    assert re.findall(r"received event: '(.)' \(end=1\)", log.read_text()) == ["1", "#"]
    if seconds > 5:  # Its first report.
        assert result["peer_rtp_lost"] == 0 and 0 <= result["round_trip_ms"] < 1000
        assert re.search(r"PR=\d{3};PS=\d{3};PL=0,0;", log.read_text())  # What it made of ours.


def test_linphone(softphone, shared_lab, tmp_path):
    log, text = tmp_path / "phone.log", "Hilfe! Es brennt im Café."
    (tmp_path / "rc").write_text(LINPHONE.format(psap=shared_lab.env["psap4"]))
    (tmp_path / ".local/share/linphone").mkdir(parents=True)
    argv = "linphonec", "-c", "rc", "-a", "-d", "6"
    call = softphone("Creating listening point", *argv, env={"HOME": str(tmp_path)})
    result = call("--duration", 2.5, "--dtmf", "1#", "--text", text)
    assert wait_for(lambda: "TEXT SESSION'S RTP STATISTICS" in log.read_text(), 10)

    assert (result["text_sent"], result["text_received"]) == (text, "")  # It sends only U+FEFF.
    assert re.findall(r"Receiving dtmf (.)\.", log.read_text()) == ["1", "#"]
    # It does not show the text, but looks for the call's chat room at each character.
    assert log.read_text().count("Setting call id") == len(text)
