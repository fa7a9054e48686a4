"""All that can reach a handset. The same inputs at the same times give the same outputs."""

from typing import NamedTuple

from epdg_client.base.net import Datagram
from epdg_client.ue.commands import Command
from epdg_client.ue.outputs import CellularPacket
from epdg_client.ue.ue import Ue


class Run(NamedTuple):
    id: int
    command: Command


class Answer(NamedTuple):
    id: int
    value: object


class Packets(NamedTuple):
    """Inner IP packets that others have made, such as the kernel behind a TUN."""

    packets: list[bytes]


# None: only time has passed.
Input = Datagram | list[Datagram] | CellularPacket | Run | Answer | Packets | None


def feed(ue: Ue, now: float, item: Input) -> None:
    ue.ctx.advance(now)
    if isinstance(item, Datagram):
        ue.receive(item)
    elif isinstance(item, list):
        for datagram in item:
            ue.receive(datagram)
    elif isinstance(item, Packets):
        ue.send_packets(item.packets)
    elif isinstance(item, CellularPacket):
        ue.receive_cellular(item.data)
    elif isinstance(item, Answer):
        ue.ctx.answer(item.id, item.value)
    elif item is not None:
        ue.execute(item.id, item.command)
