"""AT+CSIM through pyserial and a pseudo-terminal."""

import contextlib
import os
import shutil
import sys
import termios
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.devices.cards import open_card, uicc
from epdg_client.devices.cards.modem import Modem
from epdg_client.sim.usim import AkaSyncFailure, CardFailure
from tests.devices.cards.emulator import AUTN, AUTS, EPDG_FILES, RAND, Emulator
from tests.devices.cards.modem import PtyModem
from tests.devices.cards.test_card import INFO, SUCCESS
from tests.eap.exchange import Bench


@pytest.fixture
def modem():
    with PtyModem(Emulator(EPDG_FILES)) as modem:
        yield modem


@pytest.fixture
def card(modem):
    with contextlib.closing(open_card(modem.spec)) as card:
        yield card


def refusal(spec, pin=None):
    with pytest.raises(EpdgError) as caught:
        open_card(spec, pin)
    return caught.value


QUIRKS = {
    "plain": lambda text: text,
    "unsolicited": lambda text: b"\r\nRING\r\n" + text.replace(b"\nOK", b"\n+CREG: 1\r\nOK"),
    "unquoted": lambda text: text.replace(b'"', b""),
    "bare-lf": lambda text: text.replace(b"\r", b""),
    "noise": lambda text: b"\xfe\x00" * 3000 + text,
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_card_is_read_and_authenticates(modem, quirk):
    modem.card.pin, modem.echo = "1234", quirk != "plain"
    modem.answer = lambda line, answer=modem.answer: QUIRKS[quirk](answer(line))
    with contextlib.closing(open_card(modem.spec, "1234")) as card:
        assert card.info == INFO
        assert card.authenticate(RAND, AUTN) == SUCCESS
        assert card.authenticate(RAND, AUTN) == AkaSyncFailure(AUTS)
    assert modem.lines[:3] == [b"AT", b"AT+CMEE=1", b'AT+CSIM=14,"00A4000C023F00"']


def test_eap_aka_resynchronises_through_a_modem(modem, card):
    bench = Bench(card)
    modem.card.usim = Bench().usim
    modem.card.usim.sqn = 5000
    assert bench.run()
    assert bench.responses == ["AKA-Synchronization-Failure", "AKA-Challenge"]


def test_half_a_line_in_the_modem_and_no_cmee_do_no_harm(modem):
    def answer(line, usual=modem.answer):
        return b"\r\nERROR\r\n" if len(modem.lines) == 1 or b"CMEE" in line else usual(line)

    modem.answer = answer
    with contextlib.closing(open_card(modem.spec)) as card:
        assert card.info == INFO


def test_silence_after_cmee_does_no_harm(modem, monkeypatch):
    def read_result(self, deadline, usual=Modem._read_result):
        if (result := usual(self, deadline)) == (None, b"+CME ERROR: time is up"):
            raise TimeoutError
        return result

    monkeypatch.setattr(Modem, "_read_result", read_result)
    usual = modem.answer
    modem.answer = lambda line: b"+CME ERROR: time is up\r" if b"CMEE" in line else usual(line)
    with contextlib.closing(open_card(modem.spec)) as card:
        assert card.info == INFO


@pytest.mark.parametrize("result", [b"ERROR", b"+CME ERROR: 13", b'+CSIM: 8,"90"\r\nOK'])
@pytest.mark.parametrize("command", [b"023F00", b"022F00", b"026FAD", b"026FF5", b'"00C0'])
def test_a_modem_may_refuse_what_is_not_needed(modem, command, result):
    usual = modem.answer
    modem.answer = lambda line: result + b"\r\n" if command in line else usual(line)
    with contextlib.closing(open_card(modem.spec)) as card:
        assert (card.info.imsi, card.info.epdg_ids) == (INFO.imsi, INFO.epdg_ids)
        assert len(card.info.warnings) == command.startswith(b"026F")


@pytest.mark.parametrize(
    ("result", "code"),
    [
        (b"+CME ERROR: 10", "card-absent"),
        (b"+CME ERROR: SIM not inserted", "card-absent"),
        (b"+CME ERROR: 11", "pin-needed"),
        (b"+CME ERROR: 12", "pin-blocked"),
        (b"+CME ERROR: 13", "card-failed"),
        (b"+CME ERROR: 14", "card-busy"),
        (b"+CME ERROR: \x1b[2J", "modem-refused"),
        (b"ERROR", "modem-refused"),
        (b'+CSIM: 8,"9000"\r\nOK', "card-failed"),
    ],
)
def test_a_refusal_by_the_modem_is_named_and_frees_the_port(modem, result, code):
    modem.answer = lambda line: b"\r\n%s\r\n" % (result if b"CSIM" in line else b"OK")
    for _ in range(2):
        error = refusal(modem.spec)
        assert error.code == code
        assert str(error).isprintable()


@pytest.mark.parametrize("output", [b"", b"$GPGGA,,,,\r\n" * 50], ids=["silent", "gps"])
def test_a_port_that_is_no_at_port_is_given_up(modem, monkeypatch, output):
    monkeypatch.setattr(uicc, "COMMAND_TIMEOUT", 0.05)
    modem.answer = lambda line: output
    assert refusal(modem.spec).code == "modem-silent"


def test_a_port_that_takes_no_output_is_silent_and_not_gone(modem, monkeypatch):
    monkeypatch.setattr(uicc, "COMMAND_TIMEOUT", 0.05)
    descriptor = os.open(modem.device, os.O_RDWR | os.O_NOCTTY)
    termios.tcflow(descriptor, termios.TCOOFF)
    os.close(descriptor)
    assert refusal(modem.spec).code == "modem-silent"


def test_a_late_answer_is_not_taken_for_the_next(modem, card, monkeypatch):
    release = threading.Event()
    modem.card.script["00a4"] = lambda: release.wait(10) and "6f00"
    with monkeypatch.context() as patch:
        patch.setattr(uicc, "COMMAND_TIMEOUT", 0.05)
        assert "did not answer within 0.05 s" in card.authenticate(RAND, AUTN).reason
    modem.card.script.clear()
    release.set()
    assert card.authenticate(RAND, AUTN) == SUCCESS


def test_closing_ends_the_wait_for_a_slow_card(modem, card):
    asked = threading.Event()
    modem.answer = lambda line: asked.set() or b""
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(card.authenticate, RAND, AUTN)
        assert asked.wait(10)
        card.close()
        assert "is gone" in answer.result().reason
    assert "is gone" in card.authenticate(RAND, AUTN).reason


def test_an_unplugged_modem_is_a_card_failure(modem, card):
    modem.unplug()
    assert card.authenticate(RAND, AUTN) == CardFailure(f"the modem at {modem.device} is gone")


def test_a_modem_in_use_is_named(modem, card):
    assert refusal(modem.spec).code == "card-busy"
    assert card.authenticate(RAND, AUTN) == SUCCESS


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "no such file"), ("file", "not a serial port"), (".", "is a directory")],
)
def test_a_path_that_is_no_modem_is_named(tmp_path, name, cause):
    (tmp_path / "file").write_text("kept")
    error = refusal(f"at:{tmp_path / name}")
    assert (type(error), error.code) == (InputError, "modem-unavailable")
    assert cause in error.message
    assert (tmp_path / "file").read_text() == "kept"


@pytest.mark.parametrize(
    ("spec", "module", "library", "package"),
    [("at:absent", "modem", "serial", "pyserial"), ("pcsc", "pcsc", "smartcard", "pyscard")],
)
def test_a_missing_extra_is_named(monkeypatch, spec, module, library, package):
    monkeypatch.delitem(sys.modules, f"epdg_client.devices.cards.{module}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    error = refusal(spec)
    assert (type(error), error.code) == (InputError, "extra-missing")
    assert f"pip install {package}" in error.hint


def test_a_broken_extra_is_not_to_be_installed_again(monkeypatch, tmp_path):
    (tmp_path / "smartcard.py").write_text("raise ImportError('no libpcsclite.so.1')")
    monkeypatch.syspath_prepend(tmp_path)
    for module in "smartcard", "epdg_client.devices.cards.pcsc":
        monkeypatch.delitem(sys.modules, module, raising=False)
    error = refusal("pcsc")
    assert (error.code, "no libpcsclite.so.1" in error.message) == ("extra-missing", True)
    assert error.hint.startswith("pyscard is installed: add the system library")


@pytest.mark.parametrize(("path", "step"), [("/sbin/pcscd", "Start"), (None, "Install and start")])
def test_pcscd_is_to_be_installed_only_if_it_is_missing(monkeypatch, path, step):
    scard = mock.Mock(SCARD_S_SUCCESS=0, error=OSError)
    scard.SCardEstablishContext.return_value = 0x8010001D, None  # SCARD_E_NO_SERVICE
    monkeypatch.setattr(shutil, "which", lambda name: path)
    with mock.patch.dict(sys.modules, smartcard=mock.Mock(scard=scard)):
        sys.modules.pop("epdg_client.devices.cards.pcsc", None)
        error = refusal("pcsc")
    assert error.code == "pcsc-unavailable"
    assert error.hint.startswith(f"{step} pcscd")
