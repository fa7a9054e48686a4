"""The files of a call, and what can be checked before any packet is sent."""

import importlib

from epdg_client.base.output_files import File, check_writable
from epdg_client.config.settings import Settings
from epdg_client.devices.wav import read_wav, write_wav
from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.ims.numbers import check_dialled
from epdg_client.ims.result import CallResult
from epdg_client.ue.commands import Call

_SPARE_AUDIO = 1.0  # Seconds past the duration. Converting a whole long file takes a while.


def prepare_call(settings: Settings, number: object, play: File, save_audio: File) -> Call:
    dialled, call = check_dialled(str(number)), settings.call
    usable_codecs(settings.ims_manner.codec)
    importlib.import_module("epdg_client.ue.calling")  # Later, it would count as time to answer.
    if save_audio:
        check_writable(save_audio, inputs=(play,))
    audio = read_wav(play, call.duration + _SPARE_AUDIO) if play else None
    return Call(dialled, call.duration, audio, dtmf=call.dtmf, text=call.text)


def save_call_audio(result: CallResult, path: File) -> None:
    heard = result.earlier_audio + result.audio
    if path and (heard or result.answered):
        write_wav(path, heard)
