"""Replies of a card or a modem. Each step is the reply to the next command."""

import contextlib

from epdg_client.base.errors import EpdgError
from epdg_client.devices.cards.card import Card
from epdg_client.sim.replies import parse_csim
from tests.devices.cards.emulator import AUTN, DIRECTORY, EPDG_FILES, RAND, Emulator, Wire
from tests.fuzz.script import script

SOURCES = (
    "sim/replies.py",
    "sim/files.py",
    *(f"devices/cards/{n}.py" for n in ("card", "uicc", "pin")),
)
PIN = "1234"
REPLY, MODEM_LINE = range(2)
FROM_PEER = ()  # A card speaks only when it is asked.


class Scene:
    def __init__(self, choice):
        self.t0 = bool(choice & 1)
        self.replies = []
        self.pins = 0
        self.reached = False

    def step(self, how, data):
        self.replies.append((how % 2, data))

    def transmit(self, command, timeout):
        self.pins += PIN.encode() + b"\xff" * 4 == command[5:] and command[1] == 0x20
        how, data = self.replies.pop(0) if self.replies else (REPLY, b"\x6a\x82")
        return parse_csim(data) if how == MODEM_LINE else data

    def finish(self):
        with contextlib.suppress(EpdgError):
            card = Card(self, PIN)
            assert card.info.imsi.isdigit()
            self.reached = hasattr(card.authenticate(RAND, AUTN), "res")
        assert self.pins <= 1
        self.replies.clear()


def seeds():
    for style, files, pin in (
        ("direct", EPDG_FILES, None),
        ("t1", EPDG_FILES, PIN),
        ("t0", (), PIN),
    ):
        emulator = Emulator(files, style=style, pin=pin)
        if pin:  # A script has too few steps for both.
            emulator.root[0x2F00] = DIRECTORY[1:]
        else:
            emulator.with_isim()
        card = Card(Wire(emulator), PIN)
        card.authenticate(RAND, AUTN)
        card.authenticate(RAND, AUTN)  # Now a replay, which draws AUTS.
        replies = [reply for _, reply in emulator.log]
        lines = [b'+CSIM: %d,"%s"' % (2 * len(each), each.hex().encode()) for each in replies]
        yield script(style != "t1", *((REPLY, each) for each in replies))
        yield script(style != "t1", *((REPLY, each) for each in replies[:-3] + replies[-1:]))
        yield script(style != "t1", *((MODEM_LINE, each) for each in lines))
