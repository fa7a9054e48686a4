import pytest

from epdg_client.base.net import ESP, Datagram, Endpoint, is_loopback
from epdg_client.lab.network.memory_network import MemoryNetwork
from tests.lab.network.scene import settle, virtual

PHONE, SERVER = Endpoint("192.0.2.10", 500), Endpoint("198.51.100.10", 500)


def pair(network):
    at_phone, at_server = [], []
    phone = network.open_udp(PHONE, at_phone.append)
    return phone, network.open_udp(SERVER, at_server.append), at_phone, at_server


def test_loopback_addresses():
    assert all(map(is_loopback, ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"]))
    assert not any(map(is_loopback, ["12.7.0.1", "::", "127::1", "::ffff:192.0.2.1"]))


@virtual
async def test_delivery_is_later_in_order_and_ends_with_close():
    phone, server, _, heard = pair(MemoryNetwork())
    phone.send(b"1", SERVER)
    phone.send(b"2", SERVER)
    assert heard == []
    await settle()
    phone.send(b"3", SERVER)
    server.close()
    server.close()
    await settle()
    assert heard == [Datagram(PHONE, SERVER, b"1"), Datagram(PHONE, SERVER, b"2")]


@virtual
async def test_errors_are_those_of_a_real_socket():
    network = MemoryNetwork()
    phone, *_ = pair(network)
    with pytest.raises(OSError, match="in use"):
        network.open_udp(PHONE, print)
    with pytest.raises(OSError, match="No route"):
        phone.send(b"", Endpoint("2001:db8::1", 500))
    with pytest.raises(ConnectionRefusedError):
        await network.ask_over_tcp(SERVER, b"")


@virtual
async def test_taps_see_what_the_filter_loses_or_changes():
    network, tapped = MemoryNetwork(), []
    phone, _, _, heard = pair(network)
    network.taps.append(tapped.append)
    network.filter = lambda d: d._replace(data=b"changed") if d.data else None
    phone.send(b"", SERVER)
    phone.send(b"x", SERVER)
    await settle()
    assert ([d.data for d in tapped], [d.data for d in heard]) == ([b"", b"x"], [b"changed"])


@virtual
async def test_the_nat_translates_both_ways_until_it_forgets():
    network = MemoryNetwork(nat=True)
    phone, server, at_phone, at_server = pair(network)
    phone.send(b"", SERVER)
    await settle()
    outside = at_server[0].source
    server.send(b"back", outside)
    await settle()
    network.rebind()
    server.send(b"stale", outside)
    phone.send(b"", SERVER)
    await settle()
    assert at_phone == [Datagram(SERVER, PHONE, b"back")]
    assert outside.ip == at_server[1].source.ip == "192.0.2.254"
    assert outside.port != at_server[1].source.port


@pytest.mark.parametrize(("nat", "copies"), [(False, 2), (True, 0)])
@virtual
async def test_bare_esp_needs_privilege_reaches_every_socket_and_passes_no_nat(nat, copies):
    assert MemoryNetwork().open_esp(PHONE.ip, print) is None
    network, heard = MemoryNetwork(nat=nat, raw_esp=True), []
    sockets = [network.open_esp(SERVER.ip, heard.append) for _ in range(3)]
    sockets[0].close()
    network.open_esp(PHONE.ip, print).send(b"x", SERVER)
    await settle()
    assert heard == [Datagram(Endpoint(PHONE.ip, 0), Endpoint(SERVER.ip, 0), b"x", ESP)] * copies


@virtual
async def test_a_move_takes_the_old_address_away_and_tells_watchers():
    network, told = MemoryNetwork(), []
    phone, server, at_phone, _ = pair(network)
    network.watch(lambda: told.append("kept"))
    stop = network.watch(lambda: told.append("stopped"))
    network.set_client_addresses(["192.0.2.11"])
    stop()
    server.send(b"", PHONE)
    await settle()
    assert (told, at_phone, network.has_address(PHONE.ip)) == (["kept"], [], False)
    sources = [network.source_for(ip) for ip in (SERVER.ip, "2001:db8::1", "127.0.0.2")]
    assert sources == ["192.0.2.11", None, "127.0.0.1"]
    with pytest.raises(OSError, match="gone"):
        phone.send(b"", SERVER)
