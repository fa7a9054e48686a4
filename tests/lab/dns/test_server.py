import dns.flags
import dns.message
import dns.rcode
import pytest

from epdg_client.base.errors import InputError
from epdg_client.base.net import Endpoint
from epdg_client.lab.dns import server as dns_server
from epdg_client.lab.dns.server import DnsServer
from epdg_client.lab.network.memory_network import MemoryNetwork
from tests.lab.network.scene import settle, virtual

HERE = Endpoint("192.0.2.53", 53)


async def replies(server, *wires):
    network, heard = MemoryNetwork(), []
    await server.start(network, HERE)
    socket = network.open_udp(Endpoint("192.0.2.10", 0), heard.append)
    for wire in wires:
        socket.send(wire, HERE)
    await settle()
    return [dns.message.from_wire(datagram.data) for datagram in heard]


def query(name, kind="A", **options):
    return dns.message.make_query(name, kind, **options).to_wire()


@virtual
async def test_result_codes_and_the_log():
    server = DnsServer()
    server.add_address("sos.epdg.test", "192.0.2.1")
    server.set_fault(None, "refused")
    for name in "sos.epdg.test", "epdg.test", "other.test":
        server.set_fault(name, None)
    names = ["SOS.epdg.test", "epdg.test", "other.test", "else.test"]
    found = await replies(server, *map(query, names), query(names[0], rdclass="CH"))
    assert [(dns.rcode.to_text(each.rcode()), len(each.answer)) for each in found] == [
        ("NOERROR", 1),
        ("NOERROR", 0),
        ("NXDOMAIN", 0),
        ("REFUSED", 0),
        ("REFUSED", 0),
    ]
    assert server.queries[0] == ("sos.epdg.test", "A", "udp")


@virtual
async def test_edns_raises_the_size_at_which_it_truncates():
    server = DnsServer()
    for n in range(60):
        server.add_address("a.test", f"192.0.2.{n}")
    plain, large = await replies(server, query("a.test"), query("a.test", use_edns=0))
    assert plain.flags & dns.flags.TC
    assert len(large.answer[0]) == 60


@virtual
async def test_what_is_no_query_gets_no_reply():
    good = query("a.test")
    response, update = (good[:2] + bytes([flags]) + good[3:] for flags in (0x80, 0x28))
    assert len(await replies(DnsServer(), b"", good[:-1], bytes(12), response, update, good)) == 1


@virtual
async def test_the_log_keeps_only_the_newest(monkeypatch):
    monkeypatch.setattr(dns_server, "MAX_LOGGED", 2)
    server = DnsServer()
    await replies(server, *map(query, "abc"))
    assert [each.name for each in server.queries] == ["b", "c"]


@virtual
async def test_a_port_must_be_free_for_both_transports():
    network, server = MemoryNetwork(), DnsServer()
    busy = HERE._replace(port=20000)
    stop = await network.serve_over_tcp(busy, bytes)
    with pytest.raises(OSError, match="in use"):
        await server.start(network, busy)
    free = await server.start(network, HERE._replace(port=0))
    assert free.port == 20001
    stop()
    server.close()
    assert [await server.start(network, each) for each in (busy, free)] == [busy, free]


@pytest.mark.parametrize(
    ("name", "ip"), [("a..test", "192.0.2.1"), ("a" * 64, "::1"), ("a.test", "192.0.2.300")]
)
def test_bad_records_are_bad_input(name, ip):
    with pytest.raises(InputError):
        DnsServer().add_address(name, ip)
