"""The field cases of docs/lab.md that concern IKE. Each name has the number of its row."""

import asyncio

import pytest

from epdg_client.crypto.offers import LEGACY_IKE
from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.payloads import Cert, Delete, Eap, IdR, Ke, Nonce, Sa
from epdg_client.ue.commands import Attach, Ping
from tests.field.words import refused, shown, tap
from tests.harness import in_virtual_time, world
from tests.ue.wire import first_requests, outcomes

IP4 = {"outer_ip": "4"}
COOKIE, DEVICE_IDENTITY, EAP_ONLY = 16390, 41101, 16417


@in_virtual_time
async def test_01_cookie_then_another_group():
    async with world(epdg={"cookie": True, "ike": "aes128-sha256-modp2048"}) as w:
        phone = await w.phone()
        await phone.run(Attach())  # The ePDG has checked AUTH against the third request.
        challenge = w.epdg.sent()[0]
        assert challenge.header.spi_r == bytes(8)
        (cookie,) = challenge.payloads
        requests = w.epdg.received(Exchange.IKE_SA_INIT)
        assert [each.need(Ke).group for each in requests] == [19, 19, 14]
        assert [each.payloads[0] for each in requests[1:]] == [cookie, cookie]
        assert len({(each.header, each.nonce(), each.need(Sa)) for each in requests}) == 1
        assert all(word in shown(w, phone) for word in ("COOKIE", "INVALID_KE_PAYLOAD", "Attached"))


@in_virtual_time
async def test_01_endless_cookies():
    async with world(epdg=IP4 | {"faults": ["endless-cookie"]}) as w:
        assert "keeps asking for a COOKIE" in await refused(await w.phone(), "sa-init-loop")
        assert len({each.encode() for each in w.epdg.received()}) == 6


@in_virtual_time
async def test_01_a_late_copy_of_the_cookie_is_not_taken_for_a_loop():
    async with world(
        {"network": {"duplicate": 1, "delay": 0.01}}, epdg=IP4 | {"cookie": True}
    ) as w:
        w.network.filter = lambda each: (
            None if w.now > 0.025 and each.destination.port == 500 else each
        )
        assert "gave no response" in await refused(await w.phone(), "epdg-silent")
        assert len(w.epdg.sent()) == 2


@in_virtual_time
async def test_02_no_fragment_1_of_1():
    """The first request is whole at the MTU that just holds it, and in two below that."""

    async def attach(mtu):
        datagrams = tap(w)
        phone = await w.phone(mtu=mtu, idr="x" * 60, esp=esp)
        await phone.run(Attach())
        assert "(try 2)" not in shown(w, phone)
        sent = (each.data[4:] for each in datagrams if each.destination.port == 4500)
        return [data for data in sent if data[23] == 1]  # By message ID.

    esp = "aes128gcm16,aes256gcm16,aes128-sha1,aes256-sha1,aes128-sha256,aes256-sha256"
    async with world(epdg={"quirks": ["ignore-single-fragment"], "emergency_idrs": "x" * 60}) as w:
        (whole,) = await attach(1400)
        assert [data[16] for data in await attach(len(whole) + 32)] == [46]
        numbers = [(data[16], data[32:36].hex()) for data in await attach(len(whole) + 31)]
        assert numbers == [(53, "00010002"), (53, "00020002")]


@pytest.mark.parametrize("quirks", [[], ["silent-no-proposal"]])
@in_virtual_time
async def test_03_only_legacy_algorithms(quirks):
    async with world(epdg=IP4 | {"ike": "aes128-sha1-modp1024", "quirks": quirks}) as w:
        words = await refused(await w.phone(), "epdg-silent" if quirks else "no-ike-proposal")
        assert quirks or "NO_PROPOSAL_CHOSEN: it accepts none of the IKE proposals" in words
        assert f"--ike {LEGACY_IKE}." in words
        phone = await w.phone(ike=LEGACY_IKE)
        await phone.run(Attach())
        ke = w.epdg.received(Exchange.IKE_SA_INIT)[-1].need(Ke)
        assert (ke.group, len(ke.public)) == (2, 128)
        assert "modp1024" in shown(w, phone)


@in_virtual_time
async def test_04_a_later_proposal():
    async with world(epdg=IP4 | {"quirks": ["last-proposal"]}) as w:
        phone = await w.phone()
        tunnel = await phone.run(Attach())
        chosen = [m.need(Sa).proposals[0] for m in w.epdg.sent() if m.find(Sa)]
        assert [(each.number, each.transforms[0].id) for each in chosen] == [(2, 12), (2, 12)]
        assert "gcm" not in tunnel.ike + tunnel.esp
        assert (await phone.run(Ping(w.lab.host4, 1))).received == 1
        w.epdg.change(faults=["unoffered-proposal"])
        words = await refused(await w.phone(), "bad-response")
        assert "IKE_SA_INIT response" in words
        assert "offered" in words
        assert len(first_requests(w.epdg)) == 1


@pytest.mark.parametrize(("where", "exchange"), [("auth", 35), ("informational", 37)])
@in_virtual_time
async def test_05_device_identity(where, exchange):
    async with world(epdg={"device_identity": where}) as w:
        phone = await w.phone(imei="490154203237518")
        await phone.run(Attach())
        await asyncio.sleep(1)
        (asked,) = (m for m in w.epdg.sent() if m.notify(DEVICE_IDENTITY))
        assert asked.payloads[-1].type == DEVICE_IDENTITY
        (answer,) = (m for m in w.epdg.received() if m.notify(DEVICE_IDENTITY))
        assert answer.header.exchange == exchange
        assert answer.notify(DEVICE_IDENTITY).data.hex() == "00090194104502237315f8"
        assert shown(w, phone).count("DEVICE_IDENTITY") == 2


@pytest.mark.parametrize("when", [1, 2, "last"])
@pytest.mark.parametrize(
    ("notify", "code", "name"),
    [("NETWORK_FAILURE", "network-failure", "NETWORK_FAILURE"), (12345, "refused", "notify 12345")],
)
@in_virtual_time
async def test_08_a_notify_with_no_eap(notify, code, name, when):
    refuse = {"notify": notify, "round": when, "authenticated": False}
    async with world(epdg={"refuse": refuse}) as w:
        phone = await w.phone()
        words = await refused(phone, code)
        assert len(w.epdg.sent()[-1].payloads) == 1
        assert name in words
        assert "payload" not in words
        assert outcomes(phone) == [("rejected", str(notify))]


@pytest.mark.parametrize("when", [1, 2, "last"])
@in_virtual_time
async def test_09_an_empty_response(when):
    async with world(epdg={"refuse": {"notify": "empty", "round": when}}) as w:
        words = await refused(await w.phone(), "bad-response")
        assert "IKE_AUTH response is not acceptable: it is empty" in words
        assert w.epdg.sent(Exchange.IKE_AUTH)[-1].payloads == []
        assert w.now < 0.1


@in_virtual_time
async def test_13_only_by_eap():
    async with world(epdg={"eap_only": "required"}) as w:
        assert "--eap-only yes" in await refused(await w.phone(), "authentication-failed")
        phone = await w.phone(eap_only="yes")
        await phone.run(Attach())
        assert [bool(m.notify(EAP_ONLY)) for m in first_requests(w.epdg)] == [False, True]
        assert not any(m.find(Cert) for m in w.epdg.sent())
        assert "ePDG proved by EAP alone" in shown(w, phone)


@in_virtual_time
async def test_13_only_by_certificate():
    refuse = {"notify": "AUTHENTICATION_FAILED", "authenticated": False, "attempts": 1}
    async with world(epdg={"refuse": refuse}) as w:
        assert "--ca FILE" in await refused(await w.phone(ca=None), "authentication-failed")
        assert "--ca" in await refused(await w.phone(ca=None), "untrusted-ca")
        phone = await w.phone()
        await phone.run(Attach())
        assert [bool(m.notify(EAP_ONLY)) for m in first_requests(w.epdg)] == [True, True, False]
        assert "certificate verified" in shown(w, phone)


@in_virtual_time
async def test_15_the_esp_proposal_is_refused():
    async with world(epdg={"esp": "3des-md5"}) as w:
        words = await refused(await w.phone(), "no-esp-proposal")
        assert "none of the ESP proposals" in words
        assert "--esp" in words
        assert "--ike" not in words
        await asyncio.sleep(0.01)
        assert (w.epdg.received()[-1].payloads, w.epdg.half_open) == ([Delete(1)], 0)
        assert await (await w.phone(esp="3des-md5")).run(Attach())


@in_virtual_time
async def test_16_a_long_chain_and_oddities():
    epdg = {"intermediates": 10, "idr": "node-7", "quirks": ["nat-protocol-id", "stray-nonce"]}
    async with world(epdg=epdg, nat=True) as w:
        phone = await w.phone()
        await phone.run(Attach())
        sa_init, first = w.epdg.sent()[:2]
        assert sa_init.notify(16388).protocol == 1
        assert (len(first.all(Cert)), first.need(IdR).data) == (11, b"node-7")
        assert first.find(Nonce)
        assert first.find(Eap)
        assert "certificate verified" in shown(w, phone)
        assert (phone.result()["warnings"], phone.result()["dropped"]) == ([], {})
