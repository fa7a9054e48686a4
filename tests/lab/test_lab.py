"""The lab as a whole: DNS, actions, the PDN gateway and real sockets."""

import asyncio

import pytest

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import UDP, Endpoint
from epdg_client.config.load import load_settings
from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.inner.ip import build_packet, parse_packet
from epdg_client.inner.udp import build_udp, parse_udp
from epdg_client.lab.lab import Lab
from epdg_client.lab.spec_file import parse_lab_spec
from epdg_client.runtime.driver import Driver
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.ue.commands import Attach, Detach, Ping, Select, Share
from tests.harness import IMEI, in_virtual_time, world


async def attached(w, command=None, **options):
    phone = await w.phone(**options)
    await phone.run(command or Attach())
    return phone


@in_virtual_time
async def test_a_country_lists_its_plmns_in_order_through_aliases_and_tcp():
    lab = {
        "epdg": [{"plmn": "002-01"}, {"plmn": "002-02", "outer_ip": "4"}],
        "country": [{"mcc": "002", "plmns": ["002-02", "002-01"]}],
        "dns": {"cname": True, "truncate": True},
    }
    async with world(lab) as w:
        found = await (await w.phone(country="002")).run(Select())
        addresses = [sorted(each.addresses) for each in found.candidates]
        assert addresses == [["198.51.100.11"], ["198.51.100.10", "2001:db8:2::10"]]
        assert {query.transport for query in w.lab.dns.queries} == {"udp", "tcp"}


@pytest.mark.parametrize(("dns", "resolved"), [("sos", [1, 0]), ("normal", [0, 1])])
@in_virtual_time
async def test_only_the_published_names_resolve(dns, resolved):
    async with world(epdg={"dns": dns}) as w:
        phone = await w.phone()
        found = [await phone.run(Select(emergency)) for emergency in (True, False)]
        assert [each.error is None for each in found] == resolved


@in_virtual_time
async def test_actions_reach_the_phone():
    async with world() as w:
        phone = await attached(w, imei=IMEI)
        await w.epdg.rekey_child()
        await w.epdg.rekey_ike()
        await w.epdg.check_liveness()
        await w.epdg.restore_pcscf(["203.0.113.22"])
        await w.epdg.ask_device_identity()
        tunnel = phone.tunnel
        assert (tunnel.child_rekeys, tunnel.ike_rekeys, tunnel.pcscf) == (1, 1, ["203.0.113.22"])
        assert w.epdg.tunnels[0].ue.imei == IMEI
        assert (await phone.run(Ping(w.lab.host4, 1))).received == 1


@pytest.mark.parametrize("child", [False, True])
@pytest.mark.parametrize("reactivate", [False, True])
@in_virtual_time
async def test_delete(reactivate, child):
    async with world() as w:
        await attached(w)
        await w.epdg.delete(reactivate=reactivate, child=child)
        await asyncio.sleep(1)
        assert (w.epdg.attaches, len(w.epdg.tunnels)) == (1 + reactivate, reactivate)


@in_virtual_time
async def test_redirect_of_a_tunnel():
    async with world({"epdg": [{}, {"dns": "none"}]}) as w:
        await attached(w)
        await w.epdg.redirect("epdg2")
        await asyncio.sleep(1)
        assert [len(each.tunnels) for each in w.lab.epdgs.values()] == [0, 1]


@in_virtual_time
async def test_an_action_says_why_it_failed():
    async with world() as w:
        with pytest.raises(EpdgError, match="has no tunnel"):
            await w.epdg.rekey_ike()
        await attached(w)
        w.network.filter = lambda datagram: None
        with pytest.raises(EpdgError, match="the phone did not answer"):
            await w.epdg.check_liveness()
        assert w.epdg.tunnels == []


@in_virtual_time
async def test_a_killed_epdg_says_nothing_until_it_is_revived():
    async with world() as w:
        phone = await attached(w, reattach=False)
        said = len(w.epdg.sent())
        w.epdg.kill()
        assert (await phone.run(Ping(w.lab.host4, 1))).received == 0
        with pytest.raises(EpdgError):
            await attached(w)
        assert (w.epdg.tunnels, len(w.epdg.sent())) == ([], said)
        w.epdg.revive()
        await attached(w)
        assert len(w.epdg.tunnels) == 1


@in_virtual_time
async def test_change():
    async with world(epdg={"emergency_support": False}) as w:
        w.epdg.change(refuse="ILLEGAL_ME")
        with pytest.raises(EpdgError, match="ILLEGAL_ME"):
            await attached(w)
        w.epdg.change(refuse=None)
        assert not (await attached(w)).tunnel.emergency_support
        with pytest.raises(InputError, match="while the lab runs"):
            w.epdg.change(plmn="002-02")
        with pytest.raises(InputError, match="'mobike'"):
            w.epdg.change(mobik=False)


@in_virtual_time
async def test_the_epdg_starts_rekeys_by_itself():
    async with world(epdg={"child_rekey": 2, "ike_rekey": 3.3}) as w:
        phone = await attached(w)
        assert (await phone.run(Ping(w.lab.host4, 35))).received == 35
        assert (phone.tunnel.child_rekeys, phone.tunnel.ike_rekeys) == (3, 2)


@pytest.mark.parametrize("mobike", [False, True])
@in_virtual_time
async def test_a_tunnel_outlives_a_nat_rebinding(mobike):
    async with world(epdg={"mobike": mobike}, nat=True) as w:
        phone = await attached(w)
        before = w.epdg.tunnels[0].remote
        w.network.rebind()
        assert (await phone.run(Ping(w.lab.host4, 10))).received >= (1 if mobike else 10)
        assert (w.epdg.attaches, w.epdg.tunnels[0].remote != before) == (1, True)


@pytest.mark.parametrize("force_udp", [False, True])
@in_virtual_time
async def test_esp_without_udp(force_udp):
    async with world(epdg={"force_udp": force_udp}, raw_esp=True) as w:
        phone = await attached(w)
        assert phone.tunnel.esp_in_udp == force_udp
        assert (await phone.run(Ping(w.lab.host4, 1))).received == 1


@in_virtual_time
async def test_an_address_returns_to_the_pool():
    async with world(epdg={"pool4": "10.9.9.9/32", "ip": "4"}) as w:
        first = await attached(w)
        with pytest.raises(EpdgError, match="INTERNAL_ADDRESS_FAILURE"):
            await attached(w, card=False)
        await first.run(Detach())
        assert (await attached(w, card=False)).tunnel.ip4 == "10.9.9.9"


@in_virtual_time
async def test_initial_contact_clears_a_stale_tunnel():
    async with world() as w:
        await attached(w, card=False)
        await attached(w)
        await attached(w)
        assert [each.ue.auth for each in w.epdg.tunnels] == ["imei", "eap-aka"]


@pytest.mark.parametrize(("ip", "family"), [("4", 0), ("6", 1), ("both", 1)])
@in_virtual_time
async def test_addresses_go_to_wlan_and_back(ip, family):
    async with world({"network": {"delay": 0.01}}) as w:
        host = Endpoint((w.lab.host4, w.lab.host6)[family], 7)

        async def echoes(leg):
            got = []
            local = Endpoint(leg.stack.source_for(host.ip), 0)
            leg.stack.open_udp(local, lambda data, _: got.append(data)).send(b"probe", host)
            await asyncio.sleep(0.11)
            return got == [b"probe"]

        leg = w.lab.pgw.attach_3gpp(ip=ip, delay=0.05)
        assert await echoes(leg)
        phone = await attached(w, Attach(ip4=leg.ip4, ip6=leg.ip6))
        assert (phone.tunnel.ip4, phone.tunnel.ip6, leg.released) == (leg.ip4, leg.ip6, True)
        assert not await echoes(leg)
        assert (await phone.run(Ping(host.ip, 1))).received == 1
        assert await echoes(w.lab.pgw.attach_3gpp(ip4=leg.ip4, ip6=leg.ip6))
        assert (w.epdg.tunnels, phone.tunnel) == ([], None)


@in_virtual_time
async def test_a_stream_of_probes_loses_only_those_in_flight_at_each_handover():
    async with world({"network": {"delay": 0.025}}) as w:
        phone, leg, echoed = await w.phone(), w.lab.pgw.attach_3gpp(ip="4", delay=0.025), []
        ends = Endpoint(leg.ip4, 4000), Endpoint(w.lab.host4, 7)

        def receive(packet):
            echoed.append(parse_udp(parse_packet(packet)).data[0])

        async def probe():
            for number in range(100):
                packet = build_packet(leg.ip4, w.lab.host4, UDP, build_udp(*ends, bytes([number])))
                send(packet)
                await asyncio.sleep(0.02)

        send, leg.on_packet, phone.on_packet = leg.send, receive, receive
        probing = asyncio.create_task(probe())
        await phone.run(Attach(ip4=leg.ip4))
        await phone.run(Share())
        send = lambda packet: phone.send_packets([packet])  # noqa: E731
        await asyncio.sleep(0.705)
        back = w.lab.pgw.attach_3gpp(ip4=leg.ip4, delay=0.025)
        send, back.on_packet = back.send, receive
        await probing
        await asyncio.sleep(0.1)
        assert echoed == sorted(echoed)
        assert sorted(set(range(100)) - set(echoed)) == [10, 11, 12, 47]


@pytest.mark.parametrize(
    ("handover", "kept"), [("ignore", [False, False]), ("keep-prefix", [True, True])]
)
@in_virtual_time
async def test_a_handover_that_changes_addresses(handover, kept):
    async with world(epdg={"handover": handover}) as w:
        leg = w.lab.pgw.attach_3gpp()
        tunnel = (await attached(w, Attach(ip4=leg.ip4, ip6=leg.ip6))).tunnel
        assert [tunnel.kept["ip4"], tunnel.kept["ip6_prefix"]] == kept
        assert (tunnel.kept["ip6_prefix"] and tunnel.kept["ip6_interface_id"], leg.released) == (
            False,
            kept[0],
        )


@pytest.mark.parametrize(("handover", "owner"), [("refuse", None), ("keep", "001019999999999")])
@in_virtual_time
async def test_a_refused_handover_leaves_the_leg(handover, owner):
    async with world(epdg={"handover": handover}) as w:
        leg = w.lab.pgw.attach_3gpp(ip="4", owner=owner)
        with pytest.raises(EpdgError, match="PDN_CONNECTION_REJECTION"):
            await attached(w, Attach(ip4=leg.ip4))
        refusal = w.epdg.sent(Exchange.IKE_AUTH)[-1].notify(NotifyType.PDN_CONNECTION_REJECTION)
        assert (refusal.data, leg.released) == (bytes((10, 45, 0, 1)), False)


@in_virtual_time
async def test_the_core_has_a_pcscf_and_a_resolver():
    async with world() as w:
        leg, answers = w.lab.pgw.attach_3gpp(), []
        socket = leg.stack.open_udp(Endpoint(leg.ip4, 5060), lambda data, _: answers.append(data))
        query = bytes.fromhex("1234 0100 0001 0000 0000 0000") + b"\4none\7example\0\0\1\0\1"
        socket.send(query, Endpoint("203.0.113.53", 53))
        options = (
            f"OPTIONS sip:lab SIP/2.0\r\nVia: SIP/2.0/UDP {leg.ip4};branch=z9hG4bK1\r\n"
            "From: <sip:a@lab>;tag=1\r\nTo: <sip:lab>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\n\r\n"
        )
        socket.send(options.encode(), Endpoint("203.0.113.20", 5060))
        await asyncio.sleep(0.1)
        assert [answers[0][:4].hex(), answers[1][:11]] == ["12348583", b"SIP/2.0 200"]


def test_two_labs_run_side_by_side_on_loopback():
    async def run():
        network, spec = SystemNetwork(), parse_lab_spec({"epdg": [{"dns": "none"}, {}]})
        async with await Lab.start(spec, network) as one, await Lab.start(spec, network) as two:
            for lab in (one, two):
                async with Driver(load_settings(lab.phone_options()).settings, network) as phone:
                    assert (await phone.run(Attach())).epdg == "127.0.0.11"
                    assert (await phone.run(Ping(lab.host6, 1))).received == 1
            with pytest.raises(InputError, match=f"ports {one.ike_port} and"):
                await Lab.start(spec, network, ports=(one.ike_port, one.nat_port))

    asyncio.run(run())
