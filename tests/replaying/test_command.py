"""`epdg-client replay`, and recordings that cannot be used."""

import contextlib
import json

import pytest

from epdg_client import EpdgError, InputError, replay
from epdg_client.cli.main import main
from tests.replaying import tools
from tests.replaying.tools import SAMPLE


@pytest.fixture
def sample(tmp_path):
    return tools.copy(SAMPLE, tmp_path)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["replay", *map(str, arguments)])
        return ended.value.code, *capsys.readouterr()

    return run


def test_a_sound_recording(run):
    status, out, err = run(SAMPLE, "--ladder")
    assert (status, err) == (0, "")
    assert "IDr=EMERGENCY" in out and "No difference in 18 frames" in out


def test_a_difference_is_status_1(run, sample):
    tools.with_settings(sample, idr="sos")
    status, out, err = run(sample, "--json")
    result = json.loads(out)
    assert (status, result["ok"], result["error"]["code"]) == (1, False, "replay-differs")
    assert result["difference"] | {"line": 0} == {
        "source": "engine",
        "frame": 7,
        "line": 0,
        "field": "IDr",
        "recorded": '"EMERGENCY"',
        "found": '"sos"',
    }
    assert "Frame 7 differs in IDr" in err


def edit(change):
    def apply(folder):
        journal = tools.lines(folder)
        change(journal)
        tools.rewrite(folder, journal)

    return apply


def alter(name, change):
    return lambda folder: (folder / name).write_bytes(change((folder / name).read_bytes()))


@pytest.mark.parametrize(
    ("spoil", "code", "words"),
    [
        (lambda d: d.rename(d.with_name("gone")), "recording-not-found", "does not exist"),
        (lambda d: (d / "journal.jsonl").unlink(), "recording-not-found", "no journal.jsonl"),
        (lambda d: (d / "capture.pcapng").unlink(), "recording-not-found", "no capture.pcapng"),
        (edit(lambda j: j[0].update(version=3, seed=0)), "newer-format", "version 3"),
        (edit(list.clear), "recording-damaged", "no whole line"),
        (edit(lambda j: j.pop(0)), "recording-damaged", "no version"),
        (edit(lambda j: j.insert(1, j[0])), "recording-damaged", "out of place"),
        (edit(lambda j: j.append(j[1])), "recording-damaged", "after the end"),
        (edit(lambda j: j[0].update(seed="xy")), "recording-damaged", "seed that is not hex"),
        (edit(lambda j: j[0]["settings"].update(mtu=1)), "recording-damaged", "mtu"),
        (edit(lambda j: j[1].pop("at")), "recording-damaged", "line 2 of journal.jsonl has no at"),
        (alter("journal.jsonl", lambda b: b.replace(b"\n{", b"\n\xff", 1)), "", "not JSON"),
        (alter("capture.pcapng", lambda b: b[:-9]), "recording-damaged", "cut short"),
        (alter("capture.pcapng", lambda b: b[:48]), "recording-damaged", "ends before frame 1"),
        (alter("capture.pcapng", lambda b: b + b), "recording-damaged", "more than the 18"),
        (alter("capture.pcapng", lambda b: b""), "not-a-capture", "empty"),
    ],
)
def test_an_unusable_recording_is_status_2(run, sample, spoil, code, words):
    spoil(sample)
    status, out, _ = run(sample, "--json")
    error = json.loads(out)["error"]
    assert (status, error["code"]) == (2, code or "recording-damaged")
    assert words in error["message"]


def test_line_ends_and_a_byte_order_mark_do_no_harm(sample):
    alter("journal.jsonl", lambda b: b"\xef\xbb\xbf" + b.replace(b"\n", b"\r\n\r\n"))(sample)
    assert replay(sample)["complete"]


def test_no_value_of_a_wrong_type_gives_anything_but_our_errors(sample):
    journal, refused = tools.lines(sample), 0
    for index in {line["type"]: n for n, line in enumerate(journal)}.values():
        for key in journal[index]:
            for value in (None, [[]]):
                spoilt = [*journal[:index], journal[index] | {key: value}, *journal[index + 1 :]]
                tools.rewrite(sample, spoilt)
                with contextlib.suppress(EpdgError):
                    try:
                        replay(sample)
                    except InputError:
                        refused += 1
    assert refused > 60
