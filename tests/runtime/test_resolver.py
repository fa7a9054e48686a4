import asyncio
import subprocess
import sys

import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.net import Datagram, Endpoint
from epdg_client.lab.dns.server import DnsServer
from epdg_client.lab.network.impairment import ImpairedNetwork, Impairment
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.runtime import resolver as resolver_module
from epdg_client.runtime.dns_query import Query
from epdg_client.runtime.resolver import MAX_ALIASES, Resolver
from epdg_client.selection.dns import DnsAnswer, DnsQuestion
from tests.lab.network.scene import now, settle, virtual

FIRST, SECOND = Endpoint("192.0.2.53", 53), Endpoint("192.0.2.54", 53)
A = DnsQuestion("a.test", "A")
FOUND = DnsAnswer("records", ("198.51.100.1",))


async def serve(network, where=FIRST):
    server = DnsServer()
    server.add_address("a.test", "198.51.100.1")
    await server.start(network, where)
    return server


async def scene(**options):
    network = MemoryNetwork()
    return network, await serve(network), Resolver(network, [FIRST], **options)


def reply_to(wire, *answer, authority=()):
    reply = dns.message.make_response(dns.message.from_wire(wire))
    for section, lines in (reply.answer, answer), (reply.authority, authority):
        for name, kind, value in (line.split(maxsplit=2) for line in lines):
            section.append(dns.rrset.from_text(name, 60, "IN", kind, value))
    return reply


def test_the_query_on_the_wire():
    query, question = Query("a.test", "NAPTR", 0x1234), "0161 0474657374 00 0023 0001"
    assert query.plain_wire == bytes.fromhex(f"1234 0100 0001 0000 0000 0000 {question}")
    opt = "00 0029 04d0 00000000 0000"
    assert query.wire == bytes.fromhex(f"1234 0100 0001 0000 0000 0001 {question} {opt}")


def test_dnspython_is_not_imported_until_it_is_needed():
    script = "import sys, epdg_client.runtime.resolver; print(*sys.modules)"
    assert "dns" not in subprocess.check_output([sys.executable, "-c", script], text=True).split()


@virtual
async def test_the_tap_and_the_trace_see_both_ways():
    tapped, traced, wire = [], [], []
    network, _, resolver = await scene(tap=tapped.append, trace=lambda *rung: traced.append(rung))
    network.taps.append(wire.append)
    assert await resolver.resolve(DnsQuestion("A.Test.", "A")) == FOUND
    assert (tapped, len(wire), now()) == (wire, 2, 0)
    assert traced == [(True, FIRST, "A? a.test"), (False, FIRST, "A 198.51.100.1")]


@virtual
async def test_absence_is_not_failure():
    _, server, resolver = await scene()
    for question, why in [
        (DnsQuestion("b.test", "A"), "NXDOMAIN"),
        (DnsQuestion("a.test", "AAAA"), "empty answer"),
        (DnsQuestion("a..test", "A"), "not a valid DNS name"),
    ]:
        assert await resolver.resolve(question) == DnsAnswer("none", (), why)
    assert len(server.queries) == 2


@pytest.mark.parametrize(
    ("fault", "why", "sends", "time"),
    [("silent", "no reply", 11, 5), ("servfail", "SERVFAIL", 3, 0.5), ("refused", "REFUSED", 1, 0)],
)
@virtual
async def test_failure_names_the_server(fault, why, sends, time):
    _, server, resolver = await scene()
    server.set_fault("a.test", fault)
    assert await resolver.resolve(A) == DnsAnswer("no-answer", (), f"{why} from 192.0.2.53:53")
    assert (len(server.queries), now()) == (sends, pytest.approx(time))


@virtual
async def test_naptr_records_go_by_order_then_preference():
    _, server, resolver = await scene()
    for name, order, preference in (
        ("c", 2, 1),
        ("B", 1, 9),
        ("a", 1, 2),
        (".", 0, 0),
        ("\x1b", 3, 0),
    ):
        server.add_naptr("n.test", name, order, preference)
    answer = await resolver.resolve(DnsQuestion("n.test", "NAPTR"))
    assert answer.records == ("a", "b", "c", "\\027")


@virtual
async def test_an_answer_says_whether_it_can_be_reached():
    network, server, resolver = await scene()
    server.add_address("a.test", "2001:db8::1")
    network.set_client_addresses(["192.0.2.10"])
    answer = await resolver.resolve(DnsQuestion("a.test", "AAAA"))
    assert answer == DnsAnswer("records", ("2001:db8::1",), routable=False)


@virtual
async def test_cname_chains_are_followed_up_to_a_limit():
    _, server, resolver = await scene()
    server.add_cname("1.test", "a.test")
    for n in range(1, MAX_ALIASES + 1):
        server.add_cname(f"{n + 1}.test", f"{n}.test")
    server.add_cname("loop.test", "loop.test")
    server.add_cname("dangling.test", "b.test")
    assert await resolver.resolve(DnsQuestion(f"{MAX_ALIASES}.test", "A")) == FOUND
    assert (await resolver.resolve(DnsQuestion("dangling.test", "A"))).status == "none"
    for name in f"{MAX_ALIASES + 1}.test", "loop.test":
        answer = await resolver.resolve(DnsQuestion(name, "A"))
        assert answer.status == "no-answer" and "CNAME" in answer.detail


@virtual
async def test_a_cname_without_its_target_is_asked_again():
    network, _, resolver = await scene()

    def alias_only(datagram):
        if datagram.destination != FIRST or b"alias" not in datagram.data:
            return datagram
        reply = reply_to(datagram.data, "alias.test. CNAME a.test.", "other.test. A 192.0.2.66")
        return Datagram(FIRST, datagram.source, reply.to_wire())

    network.filter = alias_only
    assert await resolver.resolve(DnsQuestion("alias.test", "A")) == FOUND


def test_a_referral_is_no_answer_but_an_soa_is_absence():
    query = Query("a.test", "A", 1)
    ns, soa = "test. NS ns.test.", "test. SOA ns.test. root.test. 1 1 1 1 1"
    assert query.read(reply_to(query.wire, authority=[ns]).to_wire()).error
    assert query.read(reply_to(query.wire, authority=[ns, soa]).to_wire()).absent
    alias = reply_to(query.wire, "a.test. CNAME b.test.", authority=[soa])
    assert query.read(alias.to_wire()).absent


@virtual
async def test_a_large_answer_comes_over_tcp():
    _, server, resolver = await scene()
    addresses = tuple(f"198.51.100.{n}" for n in range(90))
    for ip in addresses:
        server.add_address("big.test", ip)
    assert (await resolver.resolve(DnsQuestion("big.test", "A"))).records == addresses
    assert [query.transport for query in server.queries] == ["udp", "tcp"]


def test_a_truncated_answer_may_end_anywhere_after_the_question():
    query = Query("a.test", "A", 1)
    reply = reply_to(query.wire, "a.test. A 198.51.100.1")
    reply.flags |= dns.flags.TC
    assert query.read(reply.to_wire()[:-3]).truncated


async def refuse(server, query):
    raise ConnectionRefusedError


async def hang(server, query):
    await asyncio.sleep(100)


async def babble(server, query):
    return b"nonsense"


@pytest.mark.parametrize(
    ("tcp", "why"), [(refuse, "be reached"), (hang, "did not reply"), (babble, "no valid one")]
)
@virtual
async def test_a_truncated_answer_is_never_taken_for_an_empty_one(tcp, why):
    network, server, resolver = await scene()
    server.set_fault(None, "truncate")
    network.ask_over_tcp = tcp
    answer = await resolver.resolve(A)
    assert answer.status == "no-answer" and why in answer.detail
    await serve(network, SECOND)
    assert await Resolver(network, [FIRST, SECOND]).resolve(A) == FOUND


@pytest.mark.parametrize(("fault", "time"), [("silent", 0.25), ("servfail", 0)])
@virtual
async def test_the_next_server_takes_over_and_is_then_asked_first(fault, time):
    network, first, _ = await scene()
    first.set_fault(None, fault)
    await serve(network, SECOND)
    resolver = Resolver(network, [FIRST, SECOND])
    assert [await resolver.resolve(A), await resolver.resolve(A)] == [FOUND, FOUND]
    assert (len(first.queries), now()) == (1, pytest.approx(time))


@virtual
async def test_a_server_with_no_route_costs_no_time():
    network, _, _ = await scene()
    network.set_client_addresses(["192.0.2.10"])
    far = Endpoint("2001:db8::53", 53)
    assert await Resolver(network, [far, FIRST]).resolve(A) == FOUND
    assert (await Resolver(network, [far]).resolve(A)).detail == "no route to [2001:db8::53]:53"
    assert now() == 0


@virtual
async def test_a_query_survives_a_change_of_address():
    network, _, resolver = await scene()
    asyncio.get_running_loop().call_soon(network.set_client_addresses, ["192.0.2.11"])
    assert await resolver.resolve(A) == FOUND
    assert now() == pytest.approx(0.25)


@virtual
async def test_a_slow_answer_is_taken_but_a_slow_chain_is_bounded():
    network, _, _ = await scene()
    slow = Resolver(ImpairedNetwork(network, Impairment(delay=2)), [FIRST])
    assert await slow.resolve(A) == FOUND

    def one_more_alias(query):
        name = dns.message.from_wire(query.data).question[0].name
        reply = reply_to(query.data, f"{name} CNAME x.{name}")
        return Datagram(FIRST, query.source, reply.to_wire())

    network.filter = one_more_alias
    assert await slow.resolve(A) == DnsAnswer("no-answer", (), "no result in 10 s")
    assert now() == pytest.approx(4 + 10)


@virtual
async def test_forged_and_mismatched_answers_are_ignored():
    network, _, resolver = await scene()
    sent = []

    def forge(query):
        if query.destination != FIRST:
            return
        lie = reply_to(query.data, "a.test. A 192.0.2.66").to_wire()
        for source, data in [
            (SECOND, lie),
            (FIRST._replace(port=54), lie),
            (FIRST, bytes([lie[0] ^ 1]) + lie[1:]),  # Another ID.
            (FIRST, lie.replace(b"\1a\4test", b"\1b\4test")),
            (FIRST, lie.replace(b"test\0\0\1", b"test\0\0\x1c")),  # Another type.
            (FIRST, lie[:2] + bytes([0x81, 0x83]) + bytes(8)),  # NXDOMAIN with no question.
            (FIRST, query.data),
            (FIRST, lie[:-1]),
            (FIRST, b""),
        ]:
            sent.append(data)
            network.inject(Datagram(source, query.source, data))

    network.taps.append(forge)
    assert await resolver.resolve(A) == FOUND
    assert len(sent) == 9


@given(st.integers(2, 60), st.binary(max_size=6), st.sampled_from(["A", "NAPTR"]))
def test_a_damaged_reply_raises_nothing(at, damage, kind):
    query = Query("a.test", kind, 1)
    lines = "a.test. CNAME b.test.", "b.test. A 192.0.2.1", 'b.test. NAPTR 1 1 "" "" "" c.test.'
    wire = reply_to(query.wire, *lines).to_wire(want_shuffle=False)
    reply = query.read(wire[:at] + damage + wire[at + len(damage) :])
    assert reply is None or reply.summary.isprintable()


@virtual
async def test_cancelling_frees_the_port_and_sends_no_more():
    tapped = []
    network, server, resolver = await scene(tap=tapped.append)
    server.set_fault(None, "silent")
    task = asyncio.create_task(resolver.resolve(A))
    await settle()
    task.cancel()
    await asyncio.sleep(10)
    assert task.cancelled() and len(tapped) == 1
    network.open_udp(tapped[0].source, print)  # Raises if the port is still bound.


@virtual
async def test_a_fifth_lost_each_way_loses_no_query():
    network, _, _ = await scene()
    lossy = ImpairedNetwork(network, Impairment(0.02, 0.01, 0.2, 0.05, 0.05), seed=1)
    resolver = Resolver(lossy, [FIRST])
    assert set(await asyncio.gather(*(resolver.resolve(A) for _ in range(200)))) == {FOUND}
    assert now() > 0.25


@pytest.fixture
def etc(tmp_path, monkeypatch):
    monkeypatch.setattr(resolver_module, "HOSTS", tmp_path / "hosts")
    monkeypatch.setattr(resolver_module, "RESOLV_CONF", tmp_path / "resolv.conf")
    return tmp_path


@virtual
async def test_the_system_hosts_file_comes_before_its_servers(etc):
    (etc / "hosts").write_bytes(b"# Z\xfcrich\n192.0.2.7\tx H.test # a.test\r\nbad a.test\n::1\n")
    (etc / "resolv.conf").write_text(
        ";nameserver 192.0.2.54\nsearch test\nnameserver fe80::1%wlan0\nnameserver 192.0.2.53\n"
    )
    network, server, named = await scene()
    system = Resolver(network, [])
    assert (await system.resolve(DnsQuestion("h.test", "A"))).records == ("192.0.2.7",)
    assert (await system.resolve(DnsQuestion("h.test", "AAAA"))).status == "none"
    assert not server.queries
    assert (await system.resolve(A), now()) == (FOUND, 0)
    assert (await named.resolve(DnsQuestion("h.test", "A"))).detail == "NXDOMAIN"


@virtual
async def test_with_no_system_files_this_machine_is_asked(etc):
    network = MemoryNetwork()
    await serve(network, Endpoint("127.0.0.1", 53))
    assert await Resolver(network, []).resolve(A) == FOUND


def refusing(network, rcode, when):
    """Answer with `rcode`, or with None not at all, the queries that `when` picks."""
    queries = []

    def refuse(datagram):
        if datagram.destination != FIRST:
            return datagram
        queries.append(query := dns.message.from_wire(datagram.data))
        if not when(query, len(queries)):
            return datagram
        reply = dns.message.make_response(query)
        reply.set_rcode(dns.rcode.from_text(rcode or "NOERROR"))
        return rcode and Datagram(FIRST, datagram.source, reply.to_wire())

    network.filter = refuse
    return queries


@virtual
async def test_one_servfail_is_not_the_end():
    network, _, resolver = await scene()
    queries = refusing(network, "SERVFAIL", lambda query, number: number == 1)
    assert (await resolver.resolve(A), len(queries), now()) == (FOUND, 2, pytest.approx(0.25))


@pytest.mark.parametrize(
    ("rcode", "sends"), [("FORMERR", 2), ("NOTIMP", 2), ("BADVERS", 2), ("SERVFAIL", 3), (None, 5)]
)
@virtual
async def test_a_server_or_path_that_takes_no_edns_is_asked_without(rcode, sends):
    network, _, resolver = await scene()
    queries = refusing(network, rcode, lambda query, number: query.edns == 0)
    assert (await resolver.resolve(A), len(queries)) == (FOUND, sends)


@virtual
async def test_a_server_that_refuses_both_forms_is_given_up():
    network, _, resolver = await scene()
    queries = refusing(network, "FORMERR", lambda query, number: True)
    assert ((await resolver.resolve(A)).detail, len(queries)) == ("FORMERR from 192.0.2.53:53", 2)


@virtual
async def test_eight_naptr_records_need_no_tcp():
    network, server, resolver = await scene()
    network.ask_over_tcp = refuse
    names = tuple(f"sos.epdg.epc.mnc00{n}.mcc002.pub.3gppnetwork.org" for n in range(8))
    for order, name in enumerate(names):
        server.add_naptr("n.test", name, order, 1)
    sizes = []
    network.taps.append(lambda datagram: sizes.append(len(datagram.data)))
    assert (await resolver.resolve(DnsQuestion("n.test", "NAPTR"))).records == names
    assert sizes[1] > 512
