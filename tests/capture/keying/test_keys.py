"""Wireshark's tables as people have them, and what is said when they do not fit."""

import pytest

from epdg_client.base.errors import InputError
from tests.capture.make import ATTACH, codes, decode

CAPTURE = ATTACH / "capture.pcap"
IKE, ESP = "ikev2_decryption_table", "esp_sa"


def run(folder, change, tables=(IKE, ESP), encoding="utf-8"):
    for name in (IKE, ESP):
        text = (ATTACH / name).read_text()
        (folder / name).write_bytes((change(text) if name in tables else text).encode(encoding))
    decoder, frames = decode(CAPTURE, folder)
    return decoder, sum(frame.content.decrypted for frame in frames)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_comments_and_line_ends(tmp_path, encoding):
    def change(text):
        return f"# Clés, DO NOT MODIFY.\n\n  {text.replace(',', ', ')}".replace("\n", "\r\n")

    assert run(tmp_path, change, encoding=encoding)[1] == 16


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("192.0.2.10", "*"),
        ("192.0.2.10", "192.0.*.*"),
        ("192.0.2.10", "192.0.2.0/24"),
        ("IPv4", "Any"),
        ("0x5818e074", "*"),
        ("0x5818e074", "0x5818****"),
        ("0x5818e074", str(0x5818E074)),
        ("0x5818e074", "0X5818E074"),
        ("HMAC-SHA-256-128 [RFC4868]", "ANY 128 bit authentication [no checking]"),
        ("HMAC_SHA1_96 [RFC2404]", "ANY 96-bits of Authentication [No Checking]"),
        ('8"\n', '8","32-bit","0x0"\n'),
        ('"\n', '" # uplink\n'),
    ],
)
def test_wildcards_and_other_spellings(tmp_path, old, new):
    assert old in (ATTACH / IKE).read_text() + (ATTACH / ESP).read_text()
    decoder, decrypted = run(tmp_path, lambda text: text.replace(old, new))
    assert (decrypted, decoder.warnings) == (16, [])


def test_a_stale_row_does_not_hide_the_right_one(tmp_path):
    decoder, decrypted = run(tmp_path, lambda text: text.replace("c1", "00") + text)
    assert (decrypted, decoder.warnings) == (16, [])


@pytest.mark.parametrize(
    ("table", "old", "new", "code", "text"),
    [
        (IKE, "cca2f0", "000000", "wrong-capture-key", "line 1 is wrong for IKE SA 0eb812331b38"),
        (IKE, "a7a2c4", "000000", "wrong-capture-key", "(5 frames, from frame 7)"),
        (ESP, "761f9f", "000000", "wrong-capture-key", "line 2 is wrong for ESP SPI 0x5b65b617"),
        (ESP, "a0bf21", "000000", "wrong-capture-key", "(3 frames, from frame 16)"),
        (ESP, "761f9f", "", "key-unusable", "has 13 octets, not 16 or 24 or 32"),
        (ESP, "AES-CBC", "TWOFISH-CBC", "key-unusable", "names TWOFISH-CBC"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, table, old, new, code, text):
    decoder, decrypted = run(tmp_path, lambda content: content.replace(old, new), [table])
    assert decoder.error.code == code
    assert text in decoder.error.message
    assert decrypted < 16


def test_a_row_for_other_addresses_is_missing_not_wrong(tmp_path):
    decoder, decrypted = run(tmp_path, lambda text: text.replace("192.0.2.10", "192.0.2.11"))
    assert (decrypted, decoder.error, codes(decoder)) == (10, None, ["key-missing"] * 2)
    assert "0x5818e074 from 192.0.2.10 to 198.51.100.10" in decoder.warnings[0].message


def test_one_damaged_packet_is_not_a_wrong_key(tmp_path):
    (tmp_path / "c").write_bytes(CAPTURE.read_bytes()[:-1] + b"?")
    decoder, _ = decode(tmp_path / "c", ATTACH)
    assert (codes(decoder), decoder.error) == (["frames-damaged"], None)


def test_with_no_keys_the_clear_is_shown(tmp_path):
    (tmp_path / "c").write_bytes(CAPTURE.read_bytes())
    decoder, frames = decode(tmp_path / "c")
    assert "INVALID_KE_PAYLOAD(group 14)" in frames[3].content.summary
    assert (
        frames[6].content.problem == f"no key for IKE SA 0eb812331b38942d/aea12b5bb2e89c49 in {IKE}"
    )
    assert (codes(decoder), decoder.error) == (["key-missing"] * 3, None)
    assert {finding.verdict for finding in decoder.findings} == {"skip"}


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [(",", ";", "8 fields"), ("a7a2c4", "xyz", "SK_ei"), ("0eb8", "", "16 hexadecimal digits")],
)
def test_a_bad_row_is_named_without_its_keys(tmp_path, old, new, text):
    with pytest.raises(InputError, match=f"{IKE}, line 2: .*{text}") as caught:
        run(tmp_path, lambda content: "#\n" + content.replace(old, new), [IKE])
    assert "1135a0c7" not in str(caught.value)


def test_a_named_folder_must_hold_a_table(tmp_path):
    with pytest.raises(InputError, match="holds no key table"):
        decode(CAPTURE, tmp_path)
