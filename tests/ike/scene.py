"""What the tests of an established tunnel share."""

import asyncio

from epdg_client.base.events import Trace
from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.message import Message
from epdg_client.ue.commands import Attach, Ping
from epdg_client.ue.outputs import TunnelEvent

HOME4, HOME6 = "192.0.2.10", "2001:db8:1::10"
AWAY4, AWAY6 = "192.0.2.77", "2001:db8:7::77"
THIRD4 = "192.0.2.88"
DELAY = {"network": {"delay": 0.01}}


async def attached(w, **options):
    phone = await w.phone(**options)
    await phone.run(Attach())
    await asyncio.sleep(0)
    return phone


def stream(w, phone, seconds, interval=0.02):
    """Start pings, and return their future."""
    return phone.submit(Ping(w.lab.host4, round(seconds / interval), interval))


async def carries(w, phone):
    return (await phone.run(Ping(w.lab.host4, 1))).received == 1


def changes(w):
    return [event.kind for event in w.events if isinstance(event, TunnelEvent)]


def requests(w, exchange=Exchange.INFORMATIONAL):
    """Return the phones' requests, each with the time at which it left."""
    return [
        (event.at, event.message)
        for event in w.events
        if isinstance(event, Trace) and event.sent and isinstance(event.message, Message)
        if event.message.header.exchange == exchange and not event.message.header.response
    ]


def in_step(w, phone):
    """Both ends have one IKE SA and one pair of ESP SAs, and they are the same."""
    (tunnel,) = w.epdg.tunnels
    ours, theirs = phone.ue.wlan.session, tunnel.session
    (child,), (other,) = ours.children.live, theirs.children.live
    assert (child.spi, child.peer_spi) == (other.peer_spi, other.spi)
    assert (ours.children.current, theirs.children.current) == (child, other)
    assert ours.sa.keys.spis == theirs.sa.keys.spis
    assert [len(each.switch.ike) for each in (ours, theirs)] == [1, 1]
    assert [len(each.switch.esp) for each in (ours, theirs)] == [1, 1]
    return ours.sa.keys.spis, child.spi
