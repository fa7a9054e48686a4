"""Emulated cards behind the real pcscd and pyserial, against hostapd and tshark."""

import contextlib
import json
import re
import subprocess
import threading

import pytest

from epdg_client import replay
from epdg_client.devices.cards.card import Card
from tests.devices.cards.emulator import (
    AUTN,
    AUTS,
    CK,
    EPDG_FILES,
    IK,
    RAND,
    RES,
    Emulator,
    Wire,
    isim_files,
    tlv,
)
from tests.devices.cards.modem import PtyModem
from tests.devices.cards.test_card import INFO
from tests.interop.pcscd import Pcscd
from tests.interop.peerlab.plan import IMS_DOMAIN

NO_SOFTWARE_USIM = ["--imsi", "--k", "--opc", "--plmn"]

# Opens a card, then answers the challenge of test set 1 for each line of input.
CLIENT = f"""
import json, sys
from epdg_client.base.errors import EpdgError
from epdg_client.devices.cards import open_card, uicc
try:
    card = open_card(*sys.argv[1:])
except EpdgError as error:
    sys.exit(print(json.dumps(error.as_dict())))
print(json.dumps(repr(card.info)))
for line in sys.stdin:
    uicc.COMMAND_TIMEOUT = float(line)
    answer = card.authenticate({RAND!r}, {AUTN!r})
    print(json.dumps(answer if isinstance(answer, tuple) else (), default=bytes.hex))
card.close()
"""


class Client:
    def __init__(self, pcscd, spec="pcsc", *pin):
        self._process = pcscd.python(CLIENT, spec, *pin)
        self.opened = json.loads(self._process.stdout.readline())

    def authenticate(self, timeout=5):
        print(timeout, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self._process.communicate(timeout=20)
        finally:
            self._process.kill()
        assert self._process.returncode == 0


def opened(pcscd, *arguments):
    with Client(pcscd, *arguments) as client:
        return client.opened


@pytest.fixture
def pcscd(tmp_path_factory):
    with contextlib.closing(Pcscd(tmp_path_factory.mktemp("pcscd"))) as daemon:
        yield daemon


@pytest.mark.parametrize("style", ["t0", "t1"])
def test_a_card_is_unlocked_read_and_challenged(pcscd, style):
    with pcscd.holding(Emulator(EPDG_FILES, style=style, pin="1234")) as card:
        with Client(pcscd, "pcsc", "1234") as client:
            assert client.opened == repr(INFO)
            assert client.authenticate() == [RES.hex(), CK.hex(), IK.hex()]
            assert client.authenticate() == [AUTS.hex()]
            assert opened(pcscd)["code"] == "card-busy"
        assert opened(pcscd)["code"] == "pin-needed"  # Closing locked the card again.
        assert len(card.pins_seen) == 1


def test_choosing_a_reader(pcscd):
    assert opened(pcscd)["code"] == "card-absent"
    with pcscd.holding(Emulator(EPDG_FILES), slot=1):
        for spec in ("pcsc", "pcsc:1", "pcsc:virtual", "pcsc:Virtual PCD 00 01"):
            assert opened(pcscd, spec) == repr(INFO)
        assert opened(pcscd, "pcsc:0")["message"] == 'There is no card in "Virtual PCD 00 00".'
        error = opened(pcscd, "pcsc:other")
        assert error["code"] == "reader-not-found"
        assert '"Virtual PCD 00 00", "Virtual PCD 00 01"' in error["hint"]
        with pcscd.holding(Emulator()):
            assert opened(pcscd)["code"] == "reader-ambiguous"


def test_no_reader_and_no_service(tmp_path_factory):
    with contextlib.closing(Pcscd(tmp_path_factory.mktemp("pcscd"), readers="")) as pcscd:
        assert opened(pcscd)["message"] == "PC/SC knows no card reader."
    assert opened(pcscd)["code"] == "pcsc-unavailable"


def test_a_card_that_hangs_recovers_and_is_pulled_out(pcscd):
    card, release = Emulator(), threading.Event()
    with contextlib.ExitStack() as later, pcscd.holding(card):
        client = later.enter_context(Client(pcscd))
        card.script["0088"] = lambda: release.wait(20) and "6f00"
        assert "did not answer within 0.5 s" in client.authenticate(0.5)[0]
        card.script.clear()
        release.set()
        assert client.authenticate()[0] == RES.hex()
        still_open = later.pop_all()
    with still_open:
        assert client.authenticate() == ['there is no card in "Virtual PCD 00 00"']


def test_a_hung_card_does_not_keep_the_process_alive(pcscd):
    release = threading.Event()
    with pcscd.holding(Emulator()) as card:
        with Client(pcscd) as client:
            card.script["0088"] = lambda: release.wait(60) and "6f00"
            assert "did not answer" in client.authenticate(0.2)[0]
        release.set()


def test_tshark_reads_our_commands_as_we_mean_them(tmp_path, tshark):
    emulator = Emulator(pin="1234").with_isim()
    Card(Wire(emulator), "1234").authenticate(RAND, AUTN)
    gsmtap = bytes((2, 4, 4)) + bytes(13)  # Version, header length, type SIM.
    # tshark cannot take the refusal of a READ BINARY: it always expects the data.
    exchanges = [sent + reply for sent, reply in emulator.log if reply != b"\x69\x82"]
    dump = "".join(f"0 {(gsmtap + exchange).hex(' ')}\n" for exchange in exchanges)
    capture = tmp_path / "card.pcap"
    command = ["text2pcap", "-q", "-u", "4729,4729", "-", capture]
    subprocess.run(command, input=dump, text=True, check=True, timeout=60)
    text = tshark(capture, tmp_path, "-V")
    # It knows EF UST by its GSM name, and has one name for both selection files and none
    # for an ISIM's.
    assert " ".join(re.findall(r"File ID: (?:EF\.)?(\w+) ", text)) == (
        "MF DIR IMSI IMSI AD SST ECC ePDGId ePDGSelection ePDGIdEm ePDGSelection" + " Unknown" * 3
    )
    assert (text.count("Instruction: VERIFY CHV"), text.count("/ AUTHENTICATE (0x88)")) == (2, 1)
    assert "Malformed" not in text
    assert re.findall(r"Channel Operation: (\w+)", text) == ["Open", "Close"]


@pytest.fixture(params=["pcsc", "at"])
def attach(request, peerlab):
    """Return the lab, and a function that attaches with a card in a reader or in a modem."""
    lab = peerlab()

    def run(card, *options, command="attach"):
        with contextlib.ExitStack() as stack:
            if request.param == "at":
                spec, env = stack.enter_context(PtyModem(card)).spec, {}
            else:
                pcscd = request.getfixturevalue("pcscd")
                stack.enter_context(pcscd.holding(card))
                spec, env = "pcsc", pcscd.env
            argv = lab.client_argv(command, "--sim", spec, *options, without=NO_SOFTWARE_USIM)
            done = lab.run(argv, env=env)
        assert "Traceback" not in done.stderr, done.stderr
        return done.returncode, json.loads(done.stdout)

    return lab, run


def test_attach_with_a_card(attach):
    lab, run = attach
    card = Emulator({0x6FF5: "8005 01 c0"}, pin="1234", sqn=5000)
    status, result = run(card, "--pin", "1234", "--ping", lab.env["host4"], "--count", "1")
    assert status == 0, result
    assert (result["tunnel"]["auth"], result["ping"]["received"]) == ("eap-aka", 1)
    assert result["attempts"][0]["plmn"] == "001-01"
    assert "sqn_ms=5000" in lab.log("auc")  # osmo-auc-gen opened the card's AUTS.
    assert card.usim.sqn > 5000
    assert any("EF ePDGIdEm is ignored" in warning for warning in result["warnings"])

    name = b"epdg.epc.mnc001.mcc001.pub.3gppnetwork.org"
    status, result = run(Emulator({0x6FF5: tlv(0x80, b"\0" + name).hex()}))
    assert (status, result["attempts"][0]["name"]) == (0, name.decode())

    status, result = run(Emulator(opc=bytes(16)))
    assert (status, result["error"]["code"]) == (1, "sim-key-mismatch")

    status, result = run(Emulator(pin="1234"), "--pin", "4321")
    assert (status, result["error"]["code"]) == (2, "pin-wrong")


def test_register_with_the_isim(attach, tmp_path):
    lab, run = attach
    user = f"001019999999999@{IMS_DOMAIN}"
    card = Emulator().with_isim(isim_files(user, IMS_DOMAIN, [f"sip:{user}"]), sqn=7000)
    options = "--duration", "0.2", "--linger", "0", "--record", str(tmp_path / "call")
    status, result = run(card, *options, command="call")
    assert (status, result["call"]["mode"]) == (0, "registered"), result
    assert f"registered sip:{user}" in lab.log("pcscf")
    assert "resync imsi=001019999999999 sqn_ms=7000" in lab.log("auc")
    assert card.usim.sqn < 7000 < card.isim.sqn
    replay(tmp_path / "call")
