"""Keys from a log of strongSwan 5.9.8, at which five phones attached at once and rekeyed."""

import gzip
import itertools
import re

import pytest

from epdg_client.base.errors import InputError
from epdg_client.capture.fields import frame_as_dict
from epdg_client.capture.keying import strongswan
from tests.capture.make import ATTACH, codes, decode
from tests.capture.wrapped import INPUTS

CAPTURE, LOG = (INPUTS / "strongswan-log" / name for name in ("capture.pcap", "charon.log.gz"))
TEXT = gzip.decompress(LOG.read_bytes()).decode()
LINES = re.findall(r"^.{15} (\d\d)\[(\w{3})\d\] (?:<\S+> )?(.*)$", TEXT, re.M)


def relogged(form, lines=LINES):
    return "".join(form.format(*line) + "\n" for line in lines)


def journal(separator):
    """charon-systemd names no thread, and a dump is part of its message."""
    text = relogged(
        "Dec  3 10:00:00 gw charon-systemd[812]: {2}", sorted(LINES, key=lambda x: x[0])
    )
    return re.sub(r"\n.*\[812\]: (?= +\d+: )", separator, text)


def interleaved():
    threads = [[line for line in LINES if line[0] == n] for n in sorted({x[0] for x in LINES})]
    return filter(None, itertools.chain(*itertools.zip_longest(*threads)))


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "log").write_bytes(text.encode(encoding))
    return decode(CAPTURE, tmp_path / "log")


def assert_all_read(decoder, frames):
    assert decoder.warnings == []
    assert all(frame.content.decrypted == frame.content.protected for frame in frames)
    assert [(s.outcome, s.ended_by) for s in decoder.sessions] == [("connected", "phone")] * 5
    assert all(each.child_rekeys and each.ike_rekeys for each in decoder.sessions)


def test_the_log_as_it_was_written():
    decoder, frames = decode(CAPTURE, LOG)
    assert_all_read(decoder, frames)
    key = re.search(r"Sk_ei secret.*\n.* 0: ((?:\w\w ){8})", TEXT)[1].replace(" ", "").lower()
    assert key not in str([frame_as_dict(frame) for frame in frames])


@pytest.mark.parametrize(
    "make",
    [
        lambda: relogged("{}[{}] {}", interleaved()),
        lambda: relogged("Dec  3 10:00:00 gw charon: {}[{}] {}"),
        lambda: relogged("2025-12-03T10:00:00.123456+01:00 gw ipsec[77]: {}[{}] <a|12> {}\r"),
        lambda: relogged("epdg-1  | 10:00:00.123 {}[{}] {}"),
        lambda: re.sub(" +", " ", TEXT),
        lambda: "\0" * 100 + TEXT,
        lambda: journal("\n" + " " * 40),
        lambda: journal("#012"),
    ],
    ids=["threads", "syslog", "rsyslog", "docker", "pasted", "emptied", "journal", "escaped"],
)
def test_prefixes(tmp_path, make):
    assert_all_read(*read(tmp_path, make()))


def test_a_log_beside_the_capture_saved_by_windows(tmp_path):
    (tmp_path / "charon.log").write_text(TEXT, "utf-16")
    (tmp_path / "c").write_bytes(CAPTURE.read_bytes())
    assert_all_read(*decode(tmp_path / "c"))


def test_a_log_without_esp_keys_names_the_setting(tmp_path):
    decoder, _ = read(tmp_path, relogged("{}[{}] {}", [x for x in LINES if x[1] != "CHD"]))
    assert set(codes(decoder)) == {"key-missing"}
    assert "chd = 4" in decoder.warnings[0].hint


def test_a_cipher_that_we_lack_is_named(tmp_path):
    decoder, _ = read(tmp_path, TEXT.replace("using 3DES_CBC", "using CAMELLIA_CBC"))
    assert decoder.error.code == "key-unusable"
    assert "CAMELLIA_CBC with HMAC_SHA1_96 is not supported" in decoder.error.message


def test_the_log_of_another_run_fits_nothing():
    assert decode(ATTACH / "capture.pcap", LOG)[0].error.code == "no-key-fits"


def test_the_search_is_bounded(monkeypatch):
    monkeypatch.setattr(strongswan, "MAX_MISSES", -1)
    monkeypatch.setattr(strongswan, "NEAR", 0)
    assert {each.outcome for each in decode(CAPTURE, LOG)[0].sessions} == {None}


@pytest.mark.parametrize(
    ("content", "code"),
    [(b"00[DMN] Starting\n", "keys-not-found"), (LOG.read_bytes()[:99], "keys-unreadable")],
    ids=["no keys", "cut"],
)
def test_a_useless_log_is_refused(tmp_path, content, code):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(InputError) as caught:
        decode(CAPTURE, tmp_path / "log")
    assert caught.value.code == code
