import asyncio
import math

import pytest

from epdg_client.base.errors import InputError
from epdg_client.base.net import Endpoint
from epdg_client.lab.network.impairment import ImpairedNetwork, Impairment
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.lab.network.virtual_time import run_in_virtual_time
from tests.lab.network.scene import now, virtual

PHONE, SERVER = Endpoint("192.0.2.10", 500), Endpoint("198.51.100.10", 500)
ALL = list(range(500))


def stream(impairment, *, seed=0, inbound=False):
    """Send a numbered packet every 10 ms. Return the numbers that arrive, and their delays."""
    numbers, delays = [], []

    def hear(datagram):
        numbers.append(int(datagram.data))
        delays.append(now() - numbers[-1] / 100)

    async def run():
        network = MemoryNetwork()
        phone = ImpairedNetwork(network, impairment, seed).open_udp(PHONE, hear)
        server = network.open_udp(SERVER, hear)
        sender, receiver = (server, PHONE) if inbound else (phone, SERVER)
        for number in ALL:
            sender.send(b"%d" % number, receiver)
            await asyncio.sleep(0.01)
        await asyncio.sleep(1)

    run_in_virtual_time(run())
    return numbers, delays


@pytest.mark.parametrize("inbound", [False, True])
def test_delay_and_loss_apply_each_way(inbound):
    numbers, delays = stream(Impairment(delay=0.1, loss=0.2), inbound=inbound)
    assert 370 < len(numbers) < 430
    assert delays == pytest.approx([0.1] * len(numbers))


def test_jitter_keeps_the_order():
    numbers, delays = stream(Impairment(delay=0.1, jitter=0.05))
    assert numbers == ALL
    assert 0.05 <= min(delays) < 0.1 < max(delays) <= 0.15


def test_reordering_and_duplication_lose_nothing():
    numbers, _ = stream(Impairment(reorder=0.2))
    assert numbers != ALL == sorted(numbers)
    numbers, _ = stream(Impairment(duplicate=0.2))
    assert set(numbers) == set(ALL) and 570 < len(numbers) < 630


def test_the_seed_decides_everything():
    how = Impairment(0.05, 0.02, 0.1, 0.1, 0.1)
    assert stream(how, seed=1) == stream(how, seed=1) != stream(how, seed=2)


@virtual
async def test_the_mtu_counts_the_headers():
    network, heard = MemoryNetwork(), []
    network.open_udp(SERVER, lambda datagram: heard.append(len(datagram.data)))
    phone = ImpairedNetwork(network, Impairment(mtu=1280)).open_udp(PHONE, print)
    phone.send(bytes(1252), SERVER)
    phone.send(bytes(1253), SERVER)
    await asyncio.sleep(1)
    assert heard == [1252]


@virtual
async def test_what_was_sent_before_close_arrives_and_the_port_is_then_free():
    network, heard = MemoryNetwork(), []
    network.open_udp(SERVER, heard.append)
    phone = ImpairedNetwork(network, Impairment(delay=0.1, reorder=1)).open_udp(PHONE, print)
    phone.send(b"delete", SERVER)
    phone.close()
    phone.send(b"late", SERVER)
    await asyncio.sleep(1)
    assert [datagram.data for datagram in heard] == [b"delete"]
    network.open_udp(PHONE, print)


@virtual
async def test_an_idle_socket_frees_its_port_at_once_while_others_are_busy():
    impaired = ImpairedNetwork(MemoryNetwork(), Impairment(delay=0.1))
    impaired.open_udp(SERVER, print).send(b"", Endpoint("192.0.2.1", 9))
    impaired.open_udp(PHONE, print).close()
    assert impaired.open_udp(PHONE, print).local == PHONE


@virtual
async def test_the_error_of_a_delayed_packet_reaches_the_next_sender():
    network = MemoryNetwork()
    phone = ImpairedNetwork(network, Impairment(delay=0.1)).open_udp(PHONE, print)
    network.set_client_addresses([])
    phone.send(b"", SERVER)
    await asyncio.sleep(1)
    with pytest.raises(OSError, match="gone"):
        phone.send(b"", SERVER)


@pytest.mark.parametrize(
    "bad", [{"loss": 20}, {"delay": -1}, {"jitter": math.inf}, {"reorder": math.nan}, {"mtu": 1}]
)
def test_impossible_links_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Impairment(**bad)


def test_bursts_keep_the_share_of_loss_and_have_their_mean_length():
    lost = spells = 0
    for seed in range(20):
        missing = set(ALL) - set(stream(Impairment(loss=0.2, burst=0.1), seed=seed)[0])
        lost += len(missing)
        spells += sum(number - 1 not in missing for number in missing)
    assert lost / (20 * len(ALL)) == pytest.approx(0.2, abs=0.04)
    assert lost / spells == pytest.approx(10, rel=0.2)  # A packet leaves every 10 ms.
