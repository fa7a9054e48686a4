"""The field cases of docs/lab.md that concern addresses, P-CSCFs and calls."""

import asyncio
import errno

import pytest

from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.payloads import Config, Ke
from epdg_client.lab.network import memory_network
from epdg_client.ue.commands import Attach, Call, Ping, Rekey
from tests.field.words import refused, shown
from tests.harness import in_virtual_time, world
from tests.ue.wire import first_requests


def granted(w):
    return w.epdg.sent(Exchange.IKE_AUTH)[-1].need(Config)


@in_virtual_time
async def test_12_private_pcscf_attributes():
    async with world(epdg={"pcscf_attributes": [16389, 16390]}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        assert granted(w).values(16389)
        assert not granted(w).values(20, 21)
        assert "P-CSCF    203.0.113.20" in shown(w, phone)


@pytest.mark.parametrize(
    ("epdg", "options", "advice"),
    [
        ({"quirks": ["pcscf-ip6-only"]}, {"ip": "6"}, "--ip 6"),
        ({"pcscf_attributes": [16384, 16386]}, {"pcscf_attributes": "16384,16386"}, "16384,16386"),
    ],
)
@in_virtual_time
async def test_12_no_pcscf_until_it_is_asked_for_otherwise(epdg, options, advice):
    async with world(epdg=epdg) as w:
        phone = await w.phone()
        await phone.run(Attach())
        assert "P-CSCF    none was given" in shown(w, phone)
        words = await refused(phone, "no-pcscf", Call("112", 0.1))
        assert "The tunnel is up" in words
        assert advice in words
        assert (await (await w.phone(**options)).run(Call("112", 0.1))).answered
        before, after = (each.need(Config) for each in first_requests(w.epdg))
        assert (before.values(1), before.values(16384)) == ([b""], [])
        assert not after.values(1) or after.values(16384)


@in_virtual_time
async def test_17_ipv6_as_a_subnet():
    async with world(epdg={"quirks": ["ip6-subnet"]}) as w:
        phone = await w.phone(ip="6")
        tunnel = await phone.run(Attach())
        assert not granted(w).values(8)
        assert granted(w).values(15)[0][8:] == bytes(8) + b"\x40"
        assert not tunnel.ip6.endswith("::/64")
        assert f"Address   {tunnel.ip6}" in shown(w, phone)
        assert (await phone.run(Ping(w.lab.host6, 1))).received == 1


@in_virtual_time
async def test_17_a_handover_keeps_only_the_prefix():
    async with world(epdg={"handover": "keep-prefix"}) as w:
        phone = await w.phone()
        tunnel = await phone.run(Attach(None, None, "2001:db8:4:77::9/64"))
        (given,) = granted(w).values(8)
        assert given[:8].hex() == "20010db800040077"
        assert given[8:16] != (9).to_bytes(8)
        assert tunnel.kept == {"ip4": None, "ip6_prefix": True, "ip6_interface_id": False}
        assert "2001:db8:4:77::9/64 (kept; " in shown(w, phone)
        assert "the IPv6 prefix with another interface ID" in shown(w, phone)
        assert (await phone.run(Ping(w.lab.host6, 1))).received == 1


@in_virtual_time
async def test_20_rekeys_in_mid_call():
    epdg = {"ike_rekey": 0.5, "esp": "aes128gcm16-ecp256"}
    async with world({"network": {"delay": 0.01}}, epdg=epdg) as w:
        phone = await w.phone(linger=5)
        call = phone.submit(Call("112", 1))
        await asyncio.sleep(0.3)
        await phone.run(Rekey())
        await w.epdg.rekey_child()
        result = await call
        assert (result.error, result.rtp_sent, result.rtp_received) == (None, 50, 50)
        ours = [m for m in w.epdg.received(Exchange.CREATE_CHILD_SA) if not m.header.response]
        assert [m.find(Ke) and m.need(Ke).group for m in ours] == [None, 19]
        assert "Survived  child rekeys: 2, IKE rekeys: " in shown(w, phone)


@pytest.mark.parametrize("mtu", [1280, 1000])
@pytest.mark.parametrize("emsgsize", [False, True])
@in_virtual_time
async def test_21_a_small_path_mtu(emsgsize, mtu, monkeypatch):
    usual, too_large = memory_network._MemorySocket.send, []

    def send(socket, data, remote):
        if remote.port == 4500 and len(data) + 28 > mtu:
            too_large.append(data)
            if emsgsize:
                raise OSError(errno.EMSGSIZE, "Message too long")
        usual(socket, data, remote)

    monkeypatch.setattr(memory_network._MemorySocket, "send", send)
    async with world(epdg={"uplink_mtu": mtu}) as w:
        phone = await w.phone(location="48.2,16.37,40")
        result = await phone.run(Call("112", 0.1))
        assert too_large
        assert w.epdg.dropped.get("over-uplink-mtu", 0) == (0 if emsgsize else len(too_large))
        assert (result.transport, w.lab.ims.calls[0].location) == ("tcp", (48.2, 16.37, 40, None))
        assert "registered, answered" in shown(w, phone)
        assert w.now < 5


@in_virtual_time
async def test_22_a_new_pcscf():
    async with world(epdg={"replace_pcscf_after": 1}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        await asyncio.sleep(1.1)
        assert w.epdg.received()[-1].payloads == [Config(2, ((20, b""), (21, b"")))]
        assert "the P-CSCF is now 203.0.113.22" in shown(w, phone)
        assert (await phone.run(Call("112", 0.1))).pcscf == "203.0.113.22"
