"""The layouts of TS 31.102 4.2, from literal octets."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import MalformedError
from epdg_client.base.identities import EmergencyNumber, Plmn, SelectionEntry, encode_tbcd
from epdg_client.sim import files

DIGITS = "0123456789"


def name(text):
    return bytes((0x80, 0x82, *(len(text) + 1).to_bytes(2), 0)).hex() + text.hex()


@pytest.mark.parametrize(
    ("parse", "content", "meaning"),
    [
        (files.parse_aid, "6109 4f07 a0000000871002 ffff", files.USIM_AID),
        (files.parse_aid, "6109 4f07 a0000000871004", files.ISIM_AID),
        (files.parse_aid, "ffffffff", b""),
        (files.parse_isim_text, "8003 614062 7f7f", "a@b"),
        (files.parse_isim_text, "808180" + "61" * 128 + "ff", "a" * 128),
        (files.parse_isim_text, "8003 61ffff", "a"),
        (files.parse_isim_text, "8000 ffff", ""),
        (files.parse_isim_text, "ffff", ""),
        (files.parse_imsi, "08 09 10 10 10 32 54 76 98", "001010123456789"),
        (files.parse_imsi, "08 01 10 10 10 32 54 76 f8", "00101012345678"),
        (files.parse_imsi, "04 01 10 10 f1 ff ff ff ff", "001011"),
        (files.parse_mnc_length, "00 00 00 02", 2),
        (files.parse_mnc_length, "80 00 01 f3 ff", 3),
        (files.parse_mnc_length, "00 00 00", None),
        (files.parse_mnc_length, "00 ff ff ff", None),
        (files.parse_emergency_number, "19 f1 ff 01", EmergencyNumber("911", 1)),
        (files.parse_emergency_number, "21 43 65 41 42 10", EmergencyNumber("123456", 16)),
        (files.parse_emergency_number, "11 f2 ff ff", EmergencyNumber("112")),
        (files.parse_emergency_number, "ff ff ff 00", None),
        (files.parse_epdg_ids, name(b"EPDG.Example.") + "ff", ("epdg.example",)),
        (files.parse_epdg_ids, "8100 8005 01 c00002ff", ("192.0.2.255",)),
        (files.parse_epdg_ids, "8000 8003 00ffff ffff", ()),
        (files.parse_epdg_selection, "ffff", ((), ())),
        (files.parse_epdg_selection, "8006 ffffff ffff ff", ((), ())),
        (files.parse_epdg_selection, "8006 00fddd 0001 00", ((), ("00D-DD",))),
        (
            files.parse_epdg_selection,
            "808112 dddddd 0100 01  43f521 0002 00  436521 0002 01",
            (
                (
                    SelectionEntry(Plmn("345", "12")),
                    SelectionEntry(Plmn("345", "126"), by_area=True),
                    SelectionEntry(None, by_area=True),
                ),
                (),
            ),
        ),
    ],
)
def test_layouts(parse, content, meaning):
    assert parse(bytes.fromhex(content)) == meaning


@pytest.mark.parametrize(
    ("parse", "content"),
    [
        (files.parse_aid, "6113 4f11 a0000000871002" + "00" * 10),
        (files.parse_imsi, ""),
        (files.parse_imsi, "08 09 10"),
        (files.parse_imsi, "03 09 10 10"),
        (files.parse_imsi, "09 09 10 10 10 32 54 76 98 11"),
        (files.parse_imsi, "08 09 10 1a 10 32 54 76 98"),
        (files.parse_mnc_length, "00 00 00 01"),
        (files.parse_emergency_number, "11 f2 ff"),
        (files.parse_emergency_number, "f1 f2 ff 00"),
        (files.parse_epdg_ids, "8004 01 c00002"),
        (files.parse_epdg_ids, "8005 03 c0000201"),
        (files.parse_epdg_ids, name(b"a..example")),
        (files.parse_epdg_ids, name(b"a.example\n")),
        (files.parse_epdg_ids, name(b"a" * 64)),
        (files.parse_epdg_ids, name(b"a." * 127 + b"a")),
        (files.parse_epdg_selection, "8005 00f110 0001"),
        (files.parse_epdg_selection, "8006 00f1f0 0001 00"),
        (files.parse_epdg_selection, "8006 00f110 0001 02"),
    ],
)
def test_damage_is_refused(parse, content):
    with pytest.raises(MalformedError):
        parse(bytes.fromhex(content))


def test_services_count_from_the_low_bit_of_the_first_octet():
    assert [n for n in range(1, 200) if files.has_service(b"\x01\x82", n)] == [1, 10, 16]


@given(st.text(DIGITS, min_size=6, max_size=15))
def test_any_imsi_comes_back(imsi):
    packed = encode_tbcd("19"[len(imsi) % 2] + imsi)
    assert files.parse_imsi(bytes((len(packed),)) + packed.ljust(8, b"\xff")) == imsi


@given(st.text(DIGITS, min_size=1, max_size=6), st.binary(max_size=16), st.integers(0, 127))
def test_any_emergency_number_comes_back(number, label, categories):
    record = encode_tbcd(number).ljust(3, b"\xff") + label + bytes((categories,))
    assert files.parse_emergency_number(record) == EmergencyNumber(number, categories)
