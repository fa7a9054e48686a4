import math
import struct
import wave

import pytest

from epdg_client.base.errors import InputError
from epdg_client.devices.wav import read_wav, write_wav


def sine(hertz, rate):
    return [0.5 * math.sin(math.tau * hertz * n / rate) for n in range(rate // 20)]


def converted(path, levels, rate, width=2, channels=1):
    bias = 128 if width == 1 else 0
    numbers = (round(level * 2 ** (8 * width - 1)) + bias for level in levels)
    with wave.open(str(path), "wb") as file:
        file.setparams((channels, width, rate, 0, "NONE", ""))
        file.writeframes(
            b"".join(n.to_bytes(width, "little", signed=not bias) * channels for n in numbers)
        )
    return [sample / 32768 for (sample,) in struct.iter_unpack("<h", read_wav(path))]


@pytest.mark.parametrize(
    ("rate", "width", "channels"), [(8000, 1, 1), (44100, 2, 2), (48000, 3, 1), (6000, 4, 2)]
)
def test_a_tone_keeps_its_pitch_level_and_length(tmp_path, rate, width, channels):
    levels = converted(tmp_path / "a.wav", sine(1000, rate), rate, width, channels)
    assert len(levels) == 400
    assert levels[20:-20] == pytest.approx(sine(1000, 8000)[20:-20], abs=0.01)


def test_what_is_too_high_does_not_alias(tmp_path):
    assert max(map(abs, converted(tmp_path / "a.wav", sine(6000, 48000), 48000)[20:-20])) < 0.005


def test_round_trip_and_damage(tmp_path):
    write_wav(path := tmp_path / "a.wav", pcm := bytes(range(200)))
    with wave.open(str(path)) as file:
        assert (file.getparams()[:3], file.readframes(999)) == ((1, 2, 8000), pcm)
    assert read_wav(path) == pcm
    good = path.read_bytes()
    for data, said in [
        (b"ID3" + good, "not a WAV file"),
        (good[:30], "cut short"),
        (good[: -len(pcm)], "no audio"),
        (good[:20] + b"\x55" + good[21:], "format 85"),
        (good[:22] + b"\0" + good[23:], "0 channels"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=said):
            read_wav(path)
