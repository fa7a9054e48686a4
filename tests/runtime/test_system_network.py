"""Real sockets, on loopback only. tests/interop/ike/test_dns.py has what needs root."""

import asyncio
import errno
import socket

import pytest

from epdg_client.base.net import Datagram, Endpoint
from epdg_client.lab.dns.server import DnsServer
from epdg_client.runtime import system_network
from epdg_client.runtime.resolver import Resolver
from epdg_client.runtime.system_network import BATCH, SystemNetwork
from epdg_client.selection.dns import DnsQuestion
from tests.lab.network.scene import real, virtual

ANY_PORT = Endpoint("127.0.0.1", 0)


@pytest.fixture(params=["127.0.0.1", "::1"])
def loopback(request):
    if not SystemNetwork().has_address(request.param):
        pytest.skip("this machine has no such loopback address")
    return Endpoint(request.param, 0)


@real
async def test_a_burst_arrives_whole_with_its_addresses(loopback):
    network, heard = SystemNetwork(), asyncio.Queue()
    one, other = (network.open_udp(loopback, heard.put_nowait) for _ in range(2))
    one.send(bytes(70000), other.local)  # Too big: lost, and no error.
    burst = [bytes(size) for size in range(BATCH + 5)]
    for data in burst:
        one.send(data, other.local)
    assert [await heard.get() for _ in burst] == [
        Datagram(one.local, other.local, d) for d in burst
    ]
    assert network.source_for(loopback.ip) == loopback.ip
    one.close()
    other.close()


@pytest.mark.parametrize("offload", [True, False])
@pytest.mark.parametrize(("size", "count"), [(80, 150), (1400, 50), (40_000, 2)])
@real
async def test_what_is_sent_in_one_call_arrives_apart(loopback, size, count, offload, monkeypatch):
    if not offload:
        monkeypatch.setattr(system_network, "UDP_SEGMENT", 999)  # As an old kernel sees it.
    network, heard = SystemNetwork(), asyncio.Queue()
    one, other = (network.open_udp(loopback, heard.put_nowait) for _ in range(2))
    burst = [bytes([n]) * size for n in range(count)]
    one.send_burst(burst, other.local)
    assert [(await heard.get()).data for _ in burst] == burst
    one.close()
    other.close()


@real
async def test_a_receiver_may_close_its_socket():
    network, heard = SystemNetwork(), asyncio.Queue()

    def once(datagram):
        heard.put_nowait(datagram.data)
        own.close()

    own = network.open_udp(ANY_PORT, once)
    with pytest.raises(OSError) as caught:
        network.open_udp(own.local, print)
    assert caught.value.errno == errno.EADDRINUSE
    own.send(b"1", own.local)
    own.send(b"2", own.local)
    assert (await heard.get(), heard.empty()) == (b"1", True)
    own.send(b"3", own.local)
    own.close()
    network.open_udp(own.local, print).close()


@real
async def test_dns_over_udp_and_tcp(loopback):
    network, server = SystemNetwork(), DnsServer()
    server.add_address("a.test", "127.0.0.2")
    server.set_fault("a.test", "truncate")
    server.set_fault("silent.test", "silent")
    where = await server.start(network, loopback)
    answer = await Resolver(network, [where]).resolve(DnsQuestion("a.test", "A"))
    assert answer.records == ("127.0.0.2",)
    assert [query.transport for query in server.queries][-1] == "tcp"
    with pytest.raises(ConnectionResetError):
        await network.ask_over_tcp(where, b"nonsense")
    server.close()


@real
async def test_an_idle_tcp_client_is_dropped(monkeypatch):
    monkeypatch.setattr(system_network, "TCP_IDLE", 0.01)
    server = DnsServer()
    reader, writer = await asyncio.open_connection(*await server.start(SystemNetwork(), ANY_PORT))
    assert await reader.read() == b""
    writer.close()
    server.close()


@virtual
async def test_without_privilege_there_is_no_bare_esp(monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    with monkeypatch.context() as patch:
        patch.setattr(socket, "socket", refuse)
        assert SystemNetwork().open_esp("127.0.0.1", print) is None


@virtual
async def test_without_netlink_routes_are_polled(monkeypatch):
    routes, told = {"198.51.100.1": "192.0.2.1"}, []
    monkeypatch.setattr(system_network, "_look_up_route", lambda ip, known: routes.get(ip))
    monkeypatch.setattr(SystemNetwork, "_listen_to_kernel", lambda self: None)
    network = SystemNetwork()
    network.source_for("198.51.100.1")
    stop = network.watch(lambda: told.append(network.source_for("198.51.100.1")))
    await asyncio.sleep(3)
    routes["198.51.100.1"] = "192.0.2.2"
    await asyncio.sleep(3)
    stop()
    routes.clear()
    await asyncio.sleep(3)
    assert told == ["192.0.2.2"]
