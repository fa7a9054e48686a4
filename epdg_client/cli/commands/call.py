"""`epdg-client call`: attach, register and place an emergency call."""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING, Any

import click

from epdg_client.base.errors import EpdgError
from epdg_client.cli.options import ATTACH_GROUPS, PhoneCommand, ladder_options, load, wants_json
from epdg_client.cli.output import json_option, warn
from epdg_client.cli.startup import collector_paused, load_asyncio_without_tls
from epdg_client.config.values import parse_path

if TYPE_CHECKING:
    from epdg_client.runtime.driver import Driver


@click.command("call", cls=PhoneCommand, groups=(*ATTACH_GROUPS, "Call"))
@click.argument("number", metavar="[NUMBER|URN]", default="112")
@click.option("--play", metavar="WAV", help="Send this file, in place of a tone.")
@click.option("--save-audio", metavar="WAV", help="Write what came back to this file.")
@ladder_options
@json_option
@collector_paused()
def command(number: str, as_json: bool, ladder: bool | None, **given: Any) -> None:
    """Attach for emergency, register and call (default 112).

    Through a real operator's ePDG this reaches a real emergency centre, so it refuses one with a
    globally routable address unless --allow-live-call is given.

    With --apn the phone attaches normally first, as one that was in use before the emergency.
    """
    load_asyncio_without_tls()
    import asyncio

    from epdg_client.cli.running import run_phone
    from epdg_client.library.dialling import prepare_call, save_call_audio
    from epdg_client.ue.commands import Attach, HangUp, Hold

    loaded = load(given, ("play", "save_audio"))
    settings, save_audio = loaded.settings, loaded.own("save_audio", parse_path, "")
    play = loaded.own("play", parse_path, "")
    call = prepare_call(settings, number, play, save_audio)

    async def work(driver: Driver) -> None:
        if settings.request.apn:
            try:
                await driver.run(Attach(settings.request.apn))
            except EpdgError as error:  # The phone is in limited service, and may still call.
                warn(f"The normal attach failed. {error.message}")
        calling, stopped = driver.submit(call), False
        while not calling.done():  # A second signal cuts the hang-up short, but keeps the audio.
            try:
                await asyncio.wait([calling])
            except asyncio.CancelledError:
                stopped = True
                if driver.ue.in_call:
                    driver.submit(HangUp())
                elif not calling.done():
                    calling.cancel()
                    raise
        result = calling.result()
        save_call_audio(result, save_audio)
        if result.error:
            raise result.error
        if not stopped and driver.tunnel and driver.tunnel.apn is None:
            # The call has succeeded, however its tunnel ends.
            with contextlib.suppress(asyncio.CancelledError, EpdgError):
                await driver.run(Hold(math.inf))

    run_phone(loaded, work, as_json=wants_json(loaded, as_json), ladder=ladder)
