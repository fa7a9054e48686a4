"""Numbers with two readings, files that would cost too much, and keys in errors."""

import pytest

from epdg_client.base.errors import InputError
from epdg_client.base.files import decode_text, read_toml
from epdg_client.config.load import load_settings
from epdg_client.lab.spec_file import parse_lab_spec

K = "465b5ce8b199b49faa5f0a2ee238a6bc"


def settings(**given):
    return load_settings(given, need_identity=False).settings


@pytest.mark.parametrize("key", ["sqn", "tac", "tac_5gs", "lac", "pcscf_attributes"])
@pytest.mark.parametrize("text", ["000000000020", " 020", "\u200b0020"])
def test_a_padded_field_is_refused(key, text):
    with pytest.raises(InputError, match="decimal or hexadecimal"):
        settings(**{key: text})


@pytest.mark.parametrize(
    "lab",
    [
        {"subscriber": {"sqn": "000000000020"}},
        {"epdg": {"refuse": "0024"}},
        {"epdg": {"aka": {"notification": "0400"}}},
    ],
)
def test_a_padded_field_is_refused_in_a_lab_file(lab):
    with pytest.raises(InputError, match="decimal or hexadecimal"):
        parse_lab_spec(lab)


def test_a_field_with_one_reading_is_taken():
    texts = "000000000000", "000000000007", "20", "0x000000000020"
    assert [settings(sqn=text).identity.sqn for text in texts] == [0, 7, 20, 32]


BOMBS = {
    "key": ("a." * 20_000 + "a = 1", "dotted parts"),
    "quoted key": ("\"=\" . ',' . " * 5000 + "a = 1", "dotted parts"),
    "heading": ("[" + "a." * 20_000 + "a]", "dotted parts"),
    "after a string": ('x = {y = """\n#\\""""", ' + "a." * 20_000 + "a = 1}", "dotted parts"),
    "tables": ("[a.a.a.a.a.a.a.a.a.a]\n" * 30_001, "300,000 tables"),
    "values": ("a = [" + "1," * 1_000_000 + "]", "1,000,000 values"),
    "number": ("a = 0x" + "1" * 1000, "1,000 characters"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_toml_past_a_limit_is_refused(tmp_path, name):
    text, words = BOMBS[name]
    (path := tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=words) as caught:
        read_toml(path, "file")
    assert caught.value.code == "bad-toml"


def test_dots_in_strings_comments_and_numbers_are_no_key(tmp_path):
    dots = "a." * 99
    (path := tmp_path / "a.toml").write_text(
        f"# {dots}\na = \"\\\"{dots}\"\nb = '''\n'{dots}'''\nc = [{'0.5, ' * 99}]\n"
    )
    assert read_toml(path, "file") == {"a": f'"{dots}', "b": f"'{dots}", "c": [0.5] * 99}


def test_a_long_run_of_carriage_returns_is_read():
    assert decode_text(b"a\r\r\nb" + b"\r" * 10**6) == "a\nb" + "\n" * 10**6


@pytest.mark.parametrize("key", ["imsi", "ca", "sim", "timeout", "ike"])
@pytest.mark.parametrize("text", [f"--k={K}", f"0x{K[:31]}", bytes.fromhex(K).hex(":").upper()])
def test_a_key_in_the_wrong_place_is_not_shown(key, text):
    with pytest.raises(InputError) as caught:
        settings(**{key: text})
    assert "b199" not in repr(caught.value).lower().replace(":", "")


def test_a_path_that_holds_a_hash_is_shown():
    with pytest.raises(InputError, match=f"/{K}/ca.pem"):
        settings(ca=f"/{K}/ca.pem")


def test_parsed_secrets_have_no_repr():
    parsed = settings(imsi="001010000000001", plmn="001-01", k=K, opc=K, pin="7391").identity
    assert (parsed.k, parsed.pin) == (bytes.fromhex(K), "7391")
    assert repr([parsed.k, parsed.opc, parsed.pin]) == "[<hidden>, <hidden>, <hidden>]"


def test_a_time_that_fits_as_milliseconds_says_so():
    with pytest.raises(InputError, match="from 5 to 15 seconds, or end in ms"):
        settings(emerg_request=8000)
