"""Spoilt copies of real datagrams, at every step of an attach, the rekeys and a call."""

import asyncio
import random
from collections import Counter

import pytest

from epdg_client.base.net import Datagram
from epdg_client.ue.commands import Attach, Call, CheckLiveness, Detach, Ping, Rekey
from tests.field.words import refused, shown
from tests.harness import in_virtual_time, world
from tests.ue.wire import outcomes

LINK = {"network": {"delay": 0.005}}
EPDG = {"outer_ip": "4", "mtu": 576, "aka": {"identity_rounds": 1}}
CBC = {"ike": "aes128-sha256-ecp256", "esp": "aes128-sha256"}
FRAGMENTING = {"mtu": 576, "esp": ",".join(["aes128-sha256", "aes128gcm16", "aes256-sha1"] * 3)}


def kind_of(datagram):
    ports = datagram.source.port, datagram.destination.port
    if 53 in ports:
        return "dns"
    if 500 in ports:
        return "sa-init"
    if any(datagram.data[:4]):
        return "esp"
    return "fragment" if datagram.data[20] == 53 else "ike"


def flip(data, at, bit=0):
    return data[:at] + bytes((data[at] ^ 1 << bit,)) + data[at + 1 :]


class Meddler:
    """Hands the phone spoilt copies just before or after each real datagram.

    It looks at the phone's counters around each one, so that none can go uncounted.
    """

    def __init__(self, w, phone, way):
        self.given, self.uncounted = Counter(), []
        self._network, self._phone, self._way = w.network, phone, way
        self._servers = {w.epdg.address, w.lab.resolver.ip}
        self._random = random.Random(way)
        self._earlier = []
        w.network.filter = self._pass

    def _pass(self, real):
        if real.source.ip in self._servers:
            asyncio.get_running_loop().call_soon(self._deliver, real)
            return None
        if self._way == "reflected":
            back = Datagram(real.destination, real.source, real.data, real.protocol)
            asyncio.get_running_loop().call_soon(self._give, back)
        return real

    def _deliver(self, real):
        for data in self._spoil(kind_of(real), real.data):
            self._give(real._replace(data=data))
        self._network._deliver(real)
        if self._way == "duplicated":
            self._give(real)
        if self._way == "replayed" and kind_of(real) != "dns":
            older = self._random.sample(self._earlier, min(len(self._earlier), 4))
            for old in older + self._earlier[-1:]:
                self._give(old)
            self._earlier.append(real)
        elif self._way == "replayed":  # The answer to the other query, on this one's port.
            self._give(real._replace(data=flip(real.data, 1)))

    def _spoil(self, kind, data):
        draw, size = self._random, len(data)
        if self._way == "truncated":
            return [data[:n] for n in {0, 3, 8, 27, 31, size - 1, draw.randrange(size)}]
        # Elsewhere in these two nothing can tell the copy from the real one: see below.
        spots = {"dns": [0, 1, 13, 20], "sa-init": [0, 7, 18, 20, 23, 24, 27]}.get(kind)
        if self._way == "flipped":
            spots = spots or [*range(0, min(size, 44), 2), draw.randrange(size), size - 1]
            return [flip(data, at, draw.randrange(5)) for at in spots]
        if self._way == "forged":
            kept = {"dns": 12, "sa-init": 28, "esp": 4}.get(kind, 40)
            return [data[:kept] + draw.randbytes(size - kept), draw.randbytes(size)]
        return []

    def _give(self, datagram):
        if datagram.protocol == 17 and datagram.destination not in self._network._udp:
            return  # The port has closed, so the phone never sees it.
        before = self._drops()
        self._network._deliver(datagram)
        self.given[kind_of(datagram) if len(datagram.data) > 20 else "stub"] += 1
        if self._drops() != before + 1:
            self.uncounted.append(datagram)

    def _drops(self):
        return sum(self._phone.result()["dropped"].values())


async def whole_life(w, phone):
    await phone.run(Attach())
    call = phone.submit(Call("112", 0.3))
    await asyncio.sleep(0.15)
    await phone.run(Rekey())
    await phone.run(Rekey(ike=True))
    await w.epdg.rekey_child()
    await w.epdg.rekey_ike()
    await phone.run(CheckLiveness())
    result = await call
    assert (result.error, result.mode, result.rtp_received) == (None, "registered", 15)
    assert (await phone.run(Ping(w.lab.host6, 1))).received == 1
    tunnel = phone.tunnel
    assert (tunnel.child_rekeys, tunnel.ike_rekeys, tunnel.reattaches) == (2, 2, 0)
    assert await phone.run(Detach())
    assert (outcomes(phone), w.epdg.attaches, w.epdg.tunnels) == ([("connected", None)], 1, [])


@pytest.mark.parametrize("cbc_and_bare_esp", [False, True])
@pytest.mark.parametrize(
    "way", ["truncated", "flipped", "forged", "reflected", "replayed", "duplicated"]
)
@in_virtual_time
async def test_each_is_dropped_and_counted(way, cbc_and_bare_esp):
    epdg = EPDG | (CBC if cbc_and_bare_esp else {})
    async with world(LINK, epdg=epdg, raw_esp=cbc_and_bare_esp) as w:
        phone = await w.phone(linger=5, **(FRAGMENTING if way == "reflected" else {}))
        meddler = Meddler(w, phone, way)
        await whole_life(w, phone)
        assert meddler.uncounted == []
        assert meddler.given.keys() >= {"dns", "sa-init", "ike", "fragment", "esp"}
        assert "(try 2)" not in shown(w, phone)  # Not one real message was lost for it.


@in_virtual_time
async def test_reordered_datagrams_are_all_used():
    """All that the network sends within 4 ms arrives last first."""
    async with world(LINK, epdg=EPDG) as w:
        held, turned = [], set()

        def release():
            turned.update(map(kind_of, held[1:]))
            while held:
                w.network._deliver(held.pop())

        def hold(datagram):
            if datagram.source.ip not in (w.epdg.address, w.lab.resolver.ip):
                return datagram
            if not held:
                asyncio.get_running_loop().call_later(0.004, release)
            return held.append(datagram)

        w.network.filter = hold
        phone = await w.phone(linger=5, rtcp=False)  # A last report would come after the call.
        await whole_life(w, phone)
        assert turned >= {"dns", "fragment", "esp"}
        assert phone.result()["dropped"] == {}


@in_virtual_time
async def test_esp_from_behind_the_replay_window_is_dropped():
    async with world() as w:
        phone, late = await w.phone(), []
        await phone.run(Attach())
        w.network.filter = lambda d: late.append(d) if d.source.port == 4500 else d
        assert (await phone.run(Ping(w.lab.host4, 1))).received == 0
        w.network.filter = None
        w.epdg.tunnels[0].session.children.current.outbound.sequence += 100_000
        assert (await phone.run(Ping(w.lab.host4, 1))).received == 1
        w.network._deliver(*late)
        assert phone.result()["dropped"] == {"esp-replayed": 1}


def precede_sa_init(w, spoil, times=1):
    """Put a changed copy before each of the first responses to IKE_SA_INIT."""
    left = iter(range(times))

    def meddle(datagram):
        if datagram.source == (w.epdg.address, 500) and next(left, None) is not None:
            copy = datagram._replace(data=spoil(datagram.data))
            asyncio.get_running_loop().call_soon(w.network._deliver, copy)
        return datagram

    w.network.filter = meddle


@pytest.mark.parametrize(
    ("epdg", "options"),
    [({}, {}), ({"eap_only": "yes", "ike": "aes128gcm16-prfsha256-x25519"}, {"ca": None})],
)
@in_virtual_time
async def test_a_damaged_sa_init_response_costs_one_more_try(epdg, options):
    async with world(LINK, epdg=epdg | {"outer_ip": "4"}) as w:
        options |= {"epdg": w.epdg.address, "ike": epdg.get("ike")}
        await (await w.phone(**options)).run(Attach())
        tries = set()
        for at in range(8, len(w.epdg.sent()[0].encode()), 13):
            precede_sa_init(w, lambda data, at=at: flip(data, at))
            phone, start = await w.phone(**options), w.now
            await phone.run(Attach())
            assert w.now - start < 2.1, at
            assert phone.result()["dropped"], at
            tries.add(len(outcomes(phone)))
            await phone.run(Detach())
        assert tries == {1, 2}


@pytest.mark.parametrize("notify", ["0000000e", "00000011000e", "00004006c00c1e"])
@in_virtual_time
async def test_a_forged_refusal_group_or_cookie_does_not_end_the_attach(notify):
    def forge(data):
        body = bytes.fromhex(notify)
        header = data[:8] + bytes(8) + bytes.fromhex("29202220 00000000")
        return header + (32 + len(body)).to_bytes(4) + (4 + len(body)).to_bytes(4) + body

    async with world(LINK, epdg={"outer_ip": "4"}) as w:
        precede_sa_init(w, forge)
        phone = await w.phone()
        await phone.run(Attach())
        assert w.now < 2.1
        assert phone.result()["dropped"]


@pytest.mark.parametrize("spare", [True, False])
@in_virtual_time
async def test_if_every_sa_init_response_is_spoilt_the_next_epdg_is_tried(spare):
    async with world(LINK | {"epdg": [{"outer_ip": "4"}] * (1 + spare)}) as w:
        precede_sa_init(w, lambda data: flip(data, 15), times=100)
        phone = await w.phone()
        if spare:
            assert (await phone.run(Attach())).epdg == w.lab.epdgs["epdg2"].address
        else:
            assert "Two different responses" in await refused(phone, "sa-init-disputed")
        assert len(w.epdg.received(34)) == 2


@pytest.mark.parametrize(
    ("epdg", "code", "tries"),
    [
        ({"regulation": "valid-imsi"}, "imei-not-accepted", 1),
        ({"faults": ["forged-signature"]}, "bad-signature", 2),
    ],
)
@in_virtual_time
async def test_a_rival_response_hides_no_real_failure(epdg, code, tries):
    async with world(LINK, epdg=epdg | {"outer_ip": "4"}) as w:
        precede_sa_init(w, lambda data: flip(data, len(data) - 1))
        await refused(await w.phone(card=False), code)
        assert len(w.epdg.received(34)) == tries
