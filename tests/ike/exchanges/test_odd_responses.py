"""Responses that are late, partial or from an odd place: what is accepted, and what is blamed."""

import asyncio

import pytest

from epdg_client.ike.sa import ike_sa as sa
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.payloads import Eap, IdI, Notify, Selector, TsI
from epdg_client.ike.wire.redirect import encode_gateway
from epdg_client.lab.epdg.pki import WRONG_NAME
from epdg_client.runtime.driver import Driver
from epdg_client.sim.usim import AkaChallenge
from epdg_client.ue.commands import Attach
from epdg_client.ue.ue import Ue
from tests.harness import in_virtual_time, world
from tests.ue.wire import epdgs, fails, outcomes


def rewrite(monkeypatch, change):
    """Pass the payloads of each decrypted message through `change`."""
    parse = sa.parse_payloads
    monkeypatch.setattr(sa, "parse_payloads", lambda *args: change(parse(*args)))


@in_virtual_time
async def test_under_the_systems_roots_an_epdg_cannot_choose_its_own_name(tmp_path, monkeypatch):
    """Anyone can have a public certificate for some name."""
    async with world(epdg={"faults": ["wrong-name"], "idr": WRONG_NAME}) as w:
        (tmp_path / "roots.pem").write_bytes(w.lab.ca_pem)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots.pem"))
        by_address = {"card": False, "epdg": w.epdg.address}
        with fails("wrong-name"):
            await (await w.phone(**by_address, ca=None)).run(Attach())
        assert await (await w.phone(**by_address, ca=None, server_name=WRONG_NAME)).run(Attach())
        assert await (await w.phone(**by_address)).run(Attach())


@pytest.mark.parametrize("timeout", [2, 30])
@in_virtual_time
async def test_silence_in_a_later_round_is_not_blamed_on_the_port(timeout):
    async with world(epdg={"refuse": {"notify": "silence", "round": 2}, "outer_ip": "4"}) as w:
        with fails("auth-silent") as caught:
            await (await w.phone(timeout=timeout)).run(Attach())
        assert "IKE_AUTH request 2" in caught.value.message
        assert "4500" not in caught.value.hint


@in_virtual_time
async def test_a_card_that_hangs_is_not_a_silent_epdg(monkeypatch):
    def ask(driver, item, ask=Driver._ask):
        if not isinstance(item.question, AkaChallenge):
            ask(driver, item)

    monkeypatch.setattr(Driver, "_ask", ask)
    async with world() as w:
        with fails("card-failed"):
            await (await w.phone(timeout=2)).run(Attach())


@in_virtual_time
async def test_an_epdg_that_is_silent_until_the_timeout_was_not_unused():
    tables = epdgs({"refuse": {"notify": "NETWORK_FAILURE"}}, {"silent": True})
    async with world({"epdg": tables, "network": {"delay": 0.01}}) as w:
        phone = await w.phone(timeout=5, epdg=[each.address for each in w.lab.epdgs.values()])
        with fails("network-failure"):
            await phone.run(Attach())
        assert outcomes(phone) == [("rejected", "NETWORK_FAILURE"), ("no-response", None)]


def answer_from(monkeypatch, **elsewhere):
    """Make the response to IKE_SA_INIT seem to come from another address or port."""
    receive = Ue.receive

    def moved(ue, datagram):
        source = datagram.source._replace(**elsewhere if datagram.source.port == 500 else {})
        receive(ue, datagram._replace(source=source))

    monkeypatch.setattr(Ue, "receive", moved)


@in_virtual_time
async def test_a_response_may_come_from_any_port(monkeypatch):
    answer_from(monkeypatch, port=1500)  # RFC 7296 2.23
    async with world() as w:
        assert await (await w.phone()).run(Attach())


@in_virtual_time
async def test_a_response_from_another_address_is_not_silence(monkeypatch):
    answer_from(monkeypatch, ip="198.51.100.77")
    async with world(epdg={"outer_ip": "4"}) as w:
        with fails("bad-response") as caught:
            await (await w.phone()).run(Attach())
        assert "198.51.100.77" in caught.value.message


@in_virtual_time
async def test_a_redirect_with_no_proof_is_named_and_not_followed(monkeypatch):
    redirect = Notify(NotifyType.REDIRECT, encode_gateway("198.51.100.77"))
    rewrite(monkeypatch, lambda payloads: [redirect if type(p) is Eap else p for p in payloads])
    async with world(epdg={"eap_only": "yes"}) as w:
        phone = await w.phone(ca=None)
        with fails("bad-response") as caught:
            await phone.run(Attach())
        assert "redirects" in caught.value.message
        assert outcomes(phone) == [("failed", None)]


@in_virtual_time
async def test_a_skipped_result_indication_is_named(monkeypatch):
    def success_for_notification(payload):
        notification = type(payload) is Eap and payload.data[4:6] == b"\x17\x0c"
        return Eap(b"\3\0\0\4") if notification else payload

    rewrite(monkeypatch, lambda payloads: list(map(success_for_notification, payloads)))
    async with world(epdg={"aka": {"result_indication": True}}) as w:
        with fails("eap-protocol-error") as caught:
            await (await w.phone()).run(Attach())
        assert "AT_RESULT_IND" in caught.value.message


@in_virtual_time
async def test_an_address_outside_the_selectors_draws_a_warning(monkeypatch):
    def narrow(payloads):
        other = TsI((Selector(bytes((10, 9, 9, 9)), bytes((10, 9, 9, 9))),))
        is_request = any(type(p) is IdI for p in payloads)
        return [other if type(p) is TsI and not is_request else p for p in payloads]

    async with world() as w:
        phone = await w.phone()
        await phone.run(Attach())
        assert phone.warnings == []
        rewrite(monkeypatch, narrow)
        phone = await w.phone(ip="4")
        tunnel = await phone.run(Attach())
        assert f"TSi leaves out {tunnel.ip4}" in phone.warnings[0]


@in_virtual_time
async def test_smaller_fragments_start_the_timers_over():
    """RFC 7383 2.5.2."""
    many = ",".join(f"aes{b}-{h}" for b in (128, 256) for h in ("sha1", "sha256", "sha512"))
    async with world(epdg={"refuse": {"notify": "silence"}, "outer_ip": "4"}) as w:
        times = []
        w.network.taps.append(lambda d: d.data[20:21] == b"\x35" and times.append(w.now))
        attaching = (await w.phone(esp=many, timeout=4)).submit(Attach())
        await asyncio.wait([attaching])
        assert attaching.exception().code == "auth-silent"
        first, second, *_ = dict.fromkeys(times)
        assert second - first == pytest.approx(0.4)
