"""Captures of our own lab, and playing a capture at a lab in memory."""

import contextlib

from epdg_client import EpdgError
from epdg_client.lab.lab import Lab
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.lab.network.virtual_time import run_in_virtual_time
from epdg_client.lab.spec_file import parse_lab_spec
from epdg_client.replaying.playing import Play
from epdg_client.ue.commands import Attach
from tests.harness import IMEI, world


def capture(folder, lab=None, *commands, card=True, **options):
    """Attach at a lab and run the commands, whatever fails. A function is the ePDG's."""

    async def run():
        async with world(lab) as w:
            phone = await w.phone(card, record=folder, epdg=w.epdg.address, **options)
            request = phone.settings.request
            for command in Attach(request.apn, request.handover_ip4), *commands:
                with contextlib.suppress(EpdgError):
                    await (command(w.epdg) if callable(command) else phone.run(command))

    run_in_virtual_time(run())
    return folder / "capture.pcapng"


def play_at(path, lab=None, *, card=True, ignore=(), session=None, tap=None, **options):
    """Return the error and the result. `lab` holds the tables of a lab file, or is a LabSpec."""
    play = Play(path, None, session, ignore)

    async def run():
        network = MemoryNetwork()
        network.taps += filter(None, [tap])
        spec = parse_lab_spec(lab or {}) if isinstance(lab, dict | None) else lab
        async with await Lab.start(spec, network, seed=1) as started:
            phone = started.phone_options() if card else started.options() | {"imei": IMEI}
            phone["epdg"] = started.epdgs["epdg1"].address
            return await play.at(play.load(phone | options), network, b"seed")

    return run_in_virtual_time(run()), play.as_dict()


def epdg(**keys):
    return {"epdg": [keys]}
