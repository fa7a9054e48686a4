"""Nothing lost and nothing leaked: outputs, secrets, and standard output that fails."""

import os
import shutil
import subprocess
import sys
import wave
from pathlib import Path

import pytest

from epdg_client import AsyncPhone, InputError, Phone
from epdg_client.base.output_files import check_writable, write_report
from epdg_client.config.settings import Settings
from epdg_client.devices.wav import read_wav, write_wav
from epdg_client.library.dialling import prepare_call
from tests.cli.run import flags, loopback_lab, run, run_json

K, OPC = "465b5ce8b199b49faa5f0a2ee238a6bc", "cd63cb71954a9f4e48a5994e37a02baf"
USIM = {"imsi": "001010000000001", "plmn": "001-01", "k": K, "opc": OPC}
RELEASED = Path(__file__).parents[1] / "replay" / "attach-v1"
ONE_CHECK = ("--only", "emergency-attach")


@pytest.fixture(scope="module")
def phone(tmp_path_factory):
    with loopback_lab() as lab:
        options = lab.phone_options() | {"epdg": lab.epdgs["epdg1"].addresses[0]}
        yield flags(options, tmp_path_factory.mktemp("lab"))


@pytest.mark.parametrize(
    "words",
    [
        "check --config FILE --junit FILE",
        "check --html FILE",
        "load --attaches 1 --html FILE",
        "run wlan-to-wlan --move-to 127.0.0.2 --ping 203.0.113.1 --csv FILE",
        "call --save-audio FILE",
    ],
)
def test_no_output_replaces_a_file_of_the_user(phone, tmp_path, words):
    (path := tmp_path / "mine").write_text("timeout = 5\n")
    status, result = run_json(*(path if w == "FILE" else w for w in words.split()), *phone)
    assert (status, path.read_text()) == (2, "timeout = 5\n")
    assert "was left as it is" in result["error"]["message"]


def test_a_report_does_not_replace_the_subscribers_through_a_link(phone, tmp_path):
    (path := tmp_path / "s.csv").write_text(text := f"imsi,k,opc\n001010000000001,{K},{OPC}\n")
    (link := tmp_path / "s.html").symlink_to(path)
    status, _, err = run("load", *phone, "--attaches=1", "--subscribers", path, "--html", link)
    assert (status, path.read_text()) == (2, text)
    assert "was left as it is" in err


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    check_writable(path := tmp_path / "state")
    path.write_text("{}")
    for write in lambda: write_report(path, "report"), lambda: write_wav(path, b""):
        with pytest.raises(InputError, match="left as it is"):
            write()
    assert path.read_text() == "{}"


def test_the_same_command_runs_again_over_its_own_output(phone, tmp_path):
    (tmp_path / "a").touch()  # As mktemp leaves it.
    for _ in range(2):
        reports = "--junit", tmp_path / "a", "--html", tmp_path / "b"
        assert run("check", *phone, *ONE_CHECK, *reports)[0] == 0
        assert run("run", "reuse-epdg", "--repeat=1", "--csv", tmp_path / "c")[0] == 0
        assert run("lab", "--duration=0", "--write", tmp_path)[0] == 0
        write_wav(tmp_path / "d", bytes(20))


def test_saved_audio_replaces_neither_what_is_played_nor_a_file_from_sox(tmp_path):
    write_wav(path := tmp_path / "a.wav", bytes(20))
    with pytest.raises(InputError, match="also an input"):
        prepare_call(Settings(), "112", path, path)
    path.chmod(0o644)
    prepare_call(Settings(), "112", None, path)
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
    path.chmod(0o600)
    with pytest.raises(InputError, match="not marked") as refusal:
        prepare_call(Settings(), "112", None, path)
    assert "move the file" in refusal.value.hint


def test_only_the_audio_that_can_be_played_is_converted(tmp_path):
    write_wav(path := tmp_path / "a.wav", bytes(16000 * 600))
    assert len(read_wav(path, 2)) == 32000
    assert len(prepare_call(Settings(), "112", path, None).audio) == 16000 * 6


@pytest.mark.parametrize("name", ["capture.pcapng", "journal.jsonl", "esp_sa"])
def test_a_recording_keeps_a_foreign_file(phone, tmp_path, name):
    (tmp_path / name).write_text("theirs")
    status, result = run_json("attach", *phone, "--record", tmp_path)
    assert (status, result["error"]["code"]) == (2, "file-exists")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [(name, "theirs")]


def test_a_recording_replaces_one_of_the_first_release(phone, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "r")
    assert run("attach", *phone, "--record", folder)[0] == 0
    assert (folder / "capture.pcapng").read_bytes() != (RELEASED / "capture.pcapng").read_bytes()


@pytest.mark.parametrize(
    "words",
    [
        f"attach --opc --k {K}",
        f"attach --imsi --k={K}",
        f"attach --k{K}",
        f"attach --k {bytes.fromhex(K).hex(' ', 2)}",
        f"run --opc --k {K}",
        f"decode {K}",
        K,
        "call --sim --pin 7391",
        "attach --imei --pin=7391",
        "attach --pin7391",
        "attach --pin= 7391",
    ],
)
def test_a_slip_on_the_command_line_shows_no_secret(words):
    status, out, err = run(*words.split(), "--json")
    assert status == 2
    assert not any(part in out + err for part in ("b199", "a6bc", "7391"))


def as_pytest_shows(caught):
    return str(caught.getrepr(style="long", funcargs=True, showlocals=True))


@pytest.mark.parametrize("kind", [Phone, AsyncPhone])
@pytest.mark.parametrize("slip", [{"timout": 3}, {"op": OPC[:9]}, {"sim": "pcsc"}, {"config": 3}])
def test_a_traceback_shows_no_secret(kind, slip):
    with pytest.raises((InputError, TypeError)) as caught:
        kind(**USIM, **slip, pin=str(7390 + 1))
    shown = as_pytest_shows(caught).partition("_ _ _")[2]
    assert "load_settings" in shown
    assert not any(part in shown for part in (K[:8], OPC[:8], "7391", "F[\\"))


def test_a_traceback_from_the_card_shows_no_pin(monkeypatch):
    def transmit(command):
        raise OSError("gone")

    monkeypatch.setattr(
        "epdg_client.devices.cards.open_card", lambda _, p, isim: transmit(p.encode())
    )
    with pytest.raises(OSError, match="gone") as caught:
        Phone(sim="pcsc", pin=str(7390 + 1)).__enter__()
    assert "7391" not in as_pytest_shows(caught)


def spawn(*words, stdout, **environ):
    command = [sys.executable, "-m", "epdg_client", *map(str, words)]
    env = os.environ | environ
    done = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=env, check=False)
    return done.returncode, done.stderr.decode()


def test_reports_are_written_when_the_reader_has_left(phone, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = "check", *phone, *ONE_CHECK, "--ladder", "--junit", tmp_path / "j"
    with os.fdopen(writer, "w") as pipe:
        assert spawn(*words, stdout=pipe) == (1, "")
    assert '<testcase name="emergency-attach"' in (tmp_path / "j").read_text()


def test_a_full_disk_under_standard_output_is_named():
    with Path("/dev/full").open("w") as full:
        status, err = spawn("--help", stdout=full)
    assert status == 2
    assert err.startswith("Error (file-unwritable): Standard output cannot be written: No space")


def test_an_ascii_locale_gets_escapes(tmp_path):
    text = 'description = "Z\u00fcrich"\n[lab]\n[[step]]\ndo = "attach"\n'
    (path := tmp_path / "s.toml").write_bytes(text.encode())
    with (tmp_path / "out").open("w") as out:
        assert spawn("run", path, stdout=out, PYTHONIOENCODING="ascii") == (0, "")
    assert "Z\\xfcrich" in (tmp_path / "out").read_text()
