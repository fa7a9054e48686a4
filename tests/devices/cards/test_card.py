"""Finding, unlocking, reading and challenging a USIM, whatever carries the commands."""

import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.identities import EmergencyNumber, Plmn, SelectionEntry
from epdg_client.devices.cards import uicc
from epdg_client.devices.cards.card import Card
from epdg_client.sim.usim import (
    AkaAnswer,
    AkaMacFailure,
    AkaSuccess,
    AkaSyncFailure,
    CardFailure,
    CardInfo,
)
from tests.devices.cards.emulator import (
    AUTN,
    AUTS,
    CK,
    DIRECTORY,
    EPDG_FILES,
    IK,
    IMSI,
    RAND,
    RES,
    USIM,
    Emulator,
    Wire,
)

NUMBERS = (EmergencyNumber("112"), EmergencyNumber("911", 6))
INFO = CardInfo(
    IMSI,
    2,
    NUMBERS,
    epdg_ids=("epdg.example", "192.0.2.1"),
    epdg_selection=(SelectionEntry(Plmn("001", "01"), True), SelectionEntry(None)),
    emergency_epdg_ids=("2001:db8::1",),
    emergency_epdg_selection=(SelectionEntry(Plmn("001", "342")),),
)
SUCCESS = AkaSuccess(RES, CK, IK)


def refusal(emulator, pin=None):
    with pytest.raises(EpdgError) as caught:
        Card(Wire(emulator), pin)
    return caught.value


@pytest.mark.parametrize("options", [{}, {"piece": 7}, {"style": "t1"}, {"style": "direct"}])
def test_a_card_is_read_and_authenticates_then_asks_to_resynchronise(options):
    card = Card(Wire(Emulator(EPDG_FILES, pin="1234", **options)), "1234")
    assert card.info == INFO
    assert card.authenticate(RAND, AUTN) == SUCCESS
    assert card.authenticate(RAND, AUTN) == AkaSyncFailure(AUTS)
    assert card.authenticate(RAND, bytes(16)) == AkaMacFailure()
    assert card.authenticate(RAND * 20, AUTN) == AkaMacFailure()


def test_the_commands_on_the_wire():
    emulator = Emulator(pin="1234")
    Card(Wire(emulator), "1234").authenticate(RAND, AUTN)
    sent = [command.hex() for command, _ in emulator.log if command[1] != 0xC0]
    assert sent[:12] == [
        "00a4000c023f00",
        "00a40004022f00",
        "00b201041c",
        "00b202041c",
        "00b203041c",
        "00a4040410" + USIM,
        "00a40004026f07",
        "00b0000009",
        "0020000100",
        "002000010831323334ffffffff",
        "00a40004026f07",
        "00b0000009",
    ]
    assert sent[-1] == f"008800812210{RAND.hex()}10{AUTN.hex()}"
    assert emulator.log[-1][0].hex() == "00c0000035"


def test_a_wrong_length_is_corrected():
    emulator = Emulator()
    emulator.script["00a40004026fb7"] = lambda: (
        setattr(emulator, "file", 0x6FB7)
        or (
            "6207 8205 4221 0004 03 9000"  # Claims records of 4 octets; they have 7.
        )
    )
    assert Card(Wire(emulator), None).info.emergency_numbers == NUMBERS
    assert (bytes.fromhex("00b2010404"), b"\x6c\x07") in emulator.log


def test_a_waiting_toolkit_command_is_no_error():
    emulator = Emulator()
    emulator.script["00b0000009"] = "080910100000000020 911a"
    assert Card(Wire(emulator), None).info.imsi == "001010000000002"


@pytest.mark.parametrize("status", ["6110", "6c10"])
def test_an_endless_answer_is_cut_short(status):
    emulator = Emulator()
    card = Card(Wire(emulator), None)
    emulator.log.clear()
    emulator.script = {"0088": status, "00c0": status}
    emulator.style = "direct"
    assert card.authenticate(RAND, AUTN) == CardFailure("one answer took more than 16 exchanges")
    assert len(emulator.log) == 1 + uicc.MAX_EXCHANGES


def test_a_slow_card_is_refused_only_if_it_has_not_given_its_imsi_in_time(monkeypatch):
    monkeypatch.setattr(uicc, "time", type("Clock", (), {"monotonic": itertools.count().__next__}))
    emulator = Emulator(piece=4)
    assert "too slow" in refusal(emulator).message
    assert len(emulator.log) == uicc.TASK_TIMEOUT
    card = Card(Wire(Emulator()), None)
    assert "EF ePDGId is ignored: the card is too slow" in " ".join(card.info.warnings)
    assert card.authenticate(RAND, AUTN) == SUCCESS


@pytest.mark.parametrize("style", ["t0", "t1", "direct"])
@pytest.mark.parametrize("instead", ["6f00", "6985", "9000", "6203 ffff 9000", "6200 9000", "00"])
def test_the_answer_to_select_is_not_needed(style, instead):
    emulator = Emulator(EPDG_FILES, pin="1234", style=style).with_isim()
    wire = Wire(emulator)

    def transmit(command, timeout):
        reply = emulator(command)
        return bytes.fromhex(instead) if reply[0] == 0x62 and len(reply) > 2 else reply

    wire.transmit = transmit
    card = Card(wire, "1234")
    assert card.info == INFO._replace(isim=("ann@a.test", "b.test", "sip:+1@c.test"))
    assert card.authenticate(RAND, AUTN) == card.authenticate(RAND, AUTN, isim=True) == SUCCESS


@pytest.mark.parametrize("failure", ["6f00", "6d00", "", EpdgError("modem-refused", "No.")])
def test_only_a_command_that_is_needed_can_fail_the_card(failure):
    """Fail each command in turn."""

    def usable(position):
        emulator = Emulator(EPDG_FILES).with_isim()
        wire = Wire(emulator)

        def transmit(command, timeout):
            if len(emulator.log) != position:
                return emulator(command)
            emulator.log.append((command, None))
            if isinstance(failure, Exception):
                raise failure
            return bytes.fromhex(failure)

        wire.transmit = transmit
        with contextlib.suppress(EpdgError):
            return Card(wire, None).authenticate(RAND, AUTN) == SUCCESS, emulator.log
        return False, emulator.log

    log = usable(-1)[1]
    needed = [log[n][0][:5].hex() for n in range(len(log)) if not usable(n)[0]]
    assert needed == ["00b0000009", "0088008122", "00c0000035"]


def test_a_usim_that_cannot_be_selected_again_may_still_answer():
    emulator = Emulator()
    card = Card(Wire(emulator), None)
    emulator.script["00a4"] = "6985"
    assert card.authenticate(RAND, AUTN) == SUCCESS


def test_a_usim_that_is_listed_but_not_there_gives_way_to_the_next():
    emulator = Emulator()
    emulator.root[0x2F00] = [DIRECTORY[1].replace("8907", "8908"), DIRECTORY[1]]
    assert Card(Wire(emulator), None).authenticate(RAND, AUTN) == SUCCESS


@pytest.mark.parametrize("content", ["000000", "00000002" + "00" * 5000])
def test_a_file_may_be_shorter_or_longer_than_we_need(content):
    emulator = Emulator({0x6FAD: content})
    emulator.script["00c000000e"] = "6f00"  # No size is known.
    emulator.script["00b0000009"] = "080910100000000020 6282"
    info = Card(Wire(emulator), None).info
    assert (info.imsi[-1], info.warnings) == ("2", ())


@pytest.mark.parametrize("directory", [None, DIRECTORY[:1], ["617f" + "00" * 26, DIRECTORY[1]]])
def test_the_usim_is_found_despite_ef_dir(directory):
    emulator = Emulator()
    emulator.root[0x2F00] = directory
    assert Card(Wire(emulator), None).authenticate(RAND, AUTN) == SUCCESS


@pytest.mark.parametrize("script", [{"": "6e00"}, {"00a404": "6a82"}], ids=["gsm", "other"])
def test_a_card_with_no_usim_is_named(script):
    emulator = Emulator()
    emulator.script = script
    error = refusal(emulator)
    assert (type(error), error.code) == (InputError, "card-no-usim")


@pytest.mark.parametrize(
    ("content", "cause"),
    [("ff" * 9, "EF IMSI is blank"), (None, "selecting EF IMSI gave status 6A82 (not found)")],
)
def test_a_card_with_no_imsi_is_named(content, cause):
    error = refusal(Emulator({0x6F07: content}))
    assert (error.code, error.message) == ("card-failed", f"The card could not be read: {cause}.")


@pytest.mark.parametrize(
    ("pin", "tries", "code", "left"),
    [
        (None, 3, "pin-needed", 3),
        ("12", 3, "pin-needed", 3),
        ("9999", 3, "pin-wrong", 2),
        ("9999", 2, "pin-wrong", 1),
        ("9999", 1, "pin-last-try", 1),
        ("1234", 1, "pin-last-try", 1),
        ("1234", 0, "pin-blocked", 0),
    ],
)
def test_a_pin_is_tried_once_and_never_last(pin, tries, code, left):
    emulator = Emulator(pin="1234", tries=tries)
    error = refusal(emulator, pin)
    assert (type(error), error.code, emulator.tries) == (InputError, code, left)
    assert len(emulator.pins_seen) == tries - left
    assert str(pin) not in str(error)


@pytest.mark.parametrize("status", ["6700", "9000", "6c08"])
def test_no_pin_is_sent_if_the_tries_are_unknown(status):
    emulator = Emulator(pin="1234")
    emulator.script["0020000100"] = status
    assert (refusal(emulator, "1234").code, emulator.pins_seen) == ("pin-tries-unknown", [])


@pytest.mark.parametrize("status", ["6c08", "6f00", "9000"])
def test_no_odd_answer_makes_the_pin_go_twice(status):
    emulator = Emulator(pin="1234")
    emulator.script["0020000108"] = status
    assert (refusal(emulator, "1234").code, len(emulator.pins_seen)) == ("card-failed", 1)


def test_a_card_that_needs_no_pin_gets_none():
    emulator = Emulator()
    Card(Wire(emulator), "1234")
    assert emulator.pins_seen == []


@pytest.mark.parametrize("reference", [0x02, 0x11])
def test_the_pin_is_the_one_that_the_usim_names(reference):
    emulator = Emulator(pin="12345678")
    emulator.pin_reference = reference
    assert Card(Wire(emulator), "12345678").info.imsi == IMSI


def test_absent_files_need_no_warning():
    emulator = Emulator({0x6FAD: None, 0x6FB7: None, 0x6F38: None})
    emulator.script["00a40004026ff3"] = "6283"
    assert Card(Wire(emulator), None).info == CardInfo(IMSI)


@pytest.mark.parametrize(
    ("files", "field", "value", "warning"),
    [
        ({0x6FAD: "00000003"}, "mnc_length", 3, None),
        ({0x6FAD: "00000007"}, "mnc_length", None, "EF AD is ignored: an MNC cannot have 7"),
        ({0x6FB7: ["1af2ff00", "11f2ff00"]}, "emergency_numbers", NUMBERS[:1], "EF ECC record 1"),
        ({0x6FB7: ["11f2ff00"] * 33}, "emergency_numbers", NUMBERS[:1] * 32, "exceeds 32 records"),
        ({0x6FF5: "8005 01 c0"}, "emergency_epdg_ids", (), "EF ePDGIdEm is ignored"),
        ({0x6FF5: "ff" * 4097}, "emergency_epdg_ids", (), "more than 4096 octets"),
        ({0x6FF4: "8006 00f1dd 0001 00"}, "epdg_selection", (), "entry for 001-DD is ignored"),
    ],
)
def test_a_damaged_file_costs_only_itself(files, field, value, warning):
    info = Card(Wire(Emulator(EPDG_FILES | files)), None).info
    assert (getattr(info, field), info.epdg_ids) == (value, INFO.epdg_ids)
    assert [warning in text for text in info.warnings] == [True] * (warning is not None)


def test_epdg_files_count_only_if_the_service_table_says_so():
    info = Card(Wire(Emulator(EPDG_FILES | {0x6F38: "00" * 13 + "26"})), None).info
    assert info.epdg_ids == INFO.epdg_ids
    assert (info.emergency_epdg_ids, info.emergency_epdg_selection) == ((), ())
    assert info.warnings[0] == "The card's EF ePDGIdEm is ignored: EF UST lacks service 110 or 111."


def test_authentication_survives_another_user_of_the_card():
    emulator = Emulator()
    card = Card(Wire(emulator), None)
    emulator(bytes.fromhex("00a4000c023f00"))
    assert card.authenticate(RAND, AUTN) == SUCCESS


def test_a_card_that_was_reset_gets_no_second_pin():
    emulator = Emulator(pin="1234")
    card = Card(Wire(emulator), "1234")
    emulator.reset()
    reason = "AUTHENTICATE gave status 6982 (security status not satisfied)"
    assert (card.authenticate(RAND, AUTN), len(emulator.pins_seen)) == (CardFailure(reason), 1)


def test_challenges_from_several_threads_take_turns():
    emulator = Emulator(piece=7)
    card = Card(Wire(emulator), None)
    emulator.script["00c0"] = lambda: uicc.time.sleep(0.0005)  # Lets another thread run.
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(card.authenticate, [RAND] * 4, [AUTN] * 4))
    assert (answers.count(SUCCESS), answers.count(AkaSyncFailure(AUTS))) == (1, 3)


@given(st.dictionaries(st.integers(0, 60), st.tuples(st.integers(0, 40), st.binary(max_size=3))))
def test_damaged_replies_give_only_our_errors(damage):
    emulator = Emulator(EPDG_FILES, pin="1234")

    def transmit(command, timeout):
        reply = emulator(command)
        start, patch = damage.get(len(emulator.log), (99999, b""))
        return reply[:start] + patch + reply[start + 1 :]

    wire = Wire(emulator)
    wire.transmit = transmit
    with contextlib.suppress(EpdgError):
        assert isinstance(Card(wire, "1234").authenticate(RAND, AUTN), AkaAnswer)
    assert len(emulator.pins_seen) <= 1
