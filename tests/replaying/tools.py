"""Making recordings, and altering them."""

import json
import shutil
import struct
from pathlib import Path

import pytest

from epdg_client import EpdgError, replay
from epdg_client.capture.decode import Decoder
from epdg_client.replaying.exact import Replay

SAMPLE = Path(__file__).parents[1] / "replay" / "attach-v1"


def copy(folder, tmp_path):
    return Path(shutil.copytree(folder, tmp_path / "copy"))


def lines(folder):
    return [json.loads(line) for line in (folder / "journal.jsonl").read_text().splitlines()]


def rewrite(folder, journal):
    (folder / "journal.jsonl").write_text("".join(json.dumps(line) + "\n" for line in journal))


def with_settings(folder, **settings):
    journal = lines(folder)
    journal[0]["settings"] |= settings
    rewrite(folder, journal)


def frame_of(folder, words):
    """Return the number of the first frame whose summary has these words."""
    frames = Decoder(folder / "capture.pcapng").frames()
    return next(frame.number for frame in frames if words in frame.content.summary)


def spans(folder):
    """Return where each frame's IP packet lies in the capture file, by frame number."""
    data, position, found = (folder / "capture.pcapng").read_bytes(), 0, {}
    while position < len(data):
        kind, length = struct.unpack_from("<II", data, position)
        if kind == 6:
            (size,) = struct.unpack_from("<I", data, position + 20)
            found[len(found) + 1] = range(position + 28, position + 28 + size)
        position += length
    return found


def flip(folder, position, mask=1):
    with (folder / "capture.pcapng").open("r+b") as file:
        file.seek(position)
        octet = file.read(1)[0]
        file.seek(position)
        file.write(bytes((octet ^ mask,)))


def difference(folder):
    run = Replay(folder)
    assert run.run().code == "replay-differs"
    return run.as_dict()["difference"]


def failure(folder):
    with pytest.raises(EpdgError) as caught:
        replay(folder)
    return caught.value
