"""Ways out of what real ePDGs and paths do."""

import asyncio
import json
from pathlib import Path

import pytest

import epdg_client
from epdg_client.base.net import Datagram, pack_ip
from epdg_client.crypto.offers import LEGACY_IKE
from epdg_client.ike.exchanges import trust
from epdg_client.ike.exchanges.procedure import Inform
from epdg_client.ike.sa import ike_sa
from epdg_client.ike.wire.constants import NON_ESP_MARKER, NotifyType, Protocol
from epdg_client.ike.wire.payloads import Delete, Eap, IdI, Notify
from epdg_client.ike.wire.redirect import encode_gateway
from epdg_client.lab.epdg import admission, sa_init
from epdg_client.ue.commands import Attach, Detach, Rekey
from tests.harness import in_virtual_time, world
from tests.ike.exchanges.test_odd_responses import rewrite
from tests.ike.scene import DELAY, HOME4, attached, carries, changes, requests, stream
from tests.ue.wire import epdgs, fails, first_requests, outcomes

INPUTS = Path(__file__).parents[1] / "inputs"
PSEUDONYMS = {"aka": {"pseudonyms": True}}


def warnings(w):
    return [event.text for event in w.events if getattr(event, "warning", False)]


def leading_digits(w):
    by_sa = {m.header.spi_i: m.need(IdI).data[:1] for m in first_requests(w.epdg)}
    return b"".join(by_sa.values())


async def second_attach(w, path, **options):
    phone = await w.phone(state=path, **options)
    await phone.run(Attach("ims"))
    await phone.run(Detach())
    return await w.phone(state=path, **options)


@pytest.mark.parametrize("notify", ["USER_UNKNOWN", "AUTHENTICATION_FAILED", "NETWORK_FAILURE"])
@pytest.mark.parametrize("kind", ["pseudonyms", "fast_reauth"])
@in_virtual_time
async def test_a_refused_temporary_identity_gives_way_to_the_imsi(
    tmp_path, monkeypatch, notify, kind
):
    def objection(spec, core, ue):
        return None if ue.idi.startswith("0") else (NotifyType[notify], "it is temporary")

    monkeypatch.setattr(admission, "objection", objection)
    async with world(epdg={"aka": {kind: True}}) as w:
        phone = await second_attach(w, tmp_path / "s")
        await phone.run(Attach("ims"))
        assert outcomes(phone) == [("rejected", notify), ("connected", None)]
        assert leading_digits(w) == (b"020" if kind == "pseudonyms" else b"040")
        assert "--no-pseudonyms" in warnings(w)[0]
    assert json.loads((tmp_path / "s").read_text())["bars"] == []


@pytest.mark.parametrize(
    ("epdg", "digits", "code"),
    [
        ({"refuse": {"notify": "silence", "attempts": 1}}, b"20", None),
        ({"refuse": {"notify": "empty", "attempts": 1}}, b"20", None),
        ({"refuse": {"notify": 24, "round": "last", "attempts": 1}}, b"20", None),
        ({"refuse": [{"notify": 24, "attempts": 1}, {"notify": 9006}]}, b"20", "illegal-me"),
        ({"refuse": {"notify": 10500, "backoff": 60}}, b"2", "network-failure"),
        ({"refuse": {"notify": 9002, "round": "last"}}, b"2", "no-apn-subscription"),
        ({"faults": "expired"}, b"2", "certificate-expired"),
    ],
)
@in_virtual_time
async def test_the_imsi_is_tried_once_and_only_if_it_may_help(tmp_path, epdg, digits, code):
    async with world(epdg=PSEUDONYMS) as w:
        await second_attach(w, tmp_path / "s")
    async with world(epdg=epdg) as w:
        phone = await w.phone(state=tmp_path / "s")
        if code:
            with fails(code):
                await phone.run(Attach("ims"))
        else:
            await phone.run(Attach("ims"))
        assert leading_digits(w) == digits


@in_virtual_time
async def test_an_option_uses_no_temporary_identity(tmp_path):
    async with world(epdg={"aka": {"pseudonyms": True, "fast_reauth": True}}) as w:
        await (await second_attach(w, tmp_path / "s", pseudonyms=False)).run(Attach("ims"))
        assert leading_digits(w) == b"00"


@pytest.mark.parametrize("esp", [None, "aes128-sha1"])
@pytest.mark.parametrize("side", ["phone", "epdg"])
@in_virtual_time
async def test_the_group_of_the_ike_sa_serves_for_pfs(side, esp):
    async with world(epdg=dict.fromkeys(("ike", "esp"), "aes128-sha1-modp1024")) as w:
        phone = await attached(w, ike=LEGACY_IKE, esp=esp)
        await (phone.run(Rekey()) if side == "phone" else w.epdg.rekey_child())
        assert await carries(w, phone) and phone.tunnel.esp == "aes128-sha1-modp1024"


@in_virtual_time
async def test_a_demanded_group_stands_and_refusing_a_rekey_warns():
    async with world(epdg=dict.fromkeys(("ike", "esp"), "aes128-sha1-modp1024")) as w:
        phone = await attached(w, ike=LEGACY_IKE, esp="aes128-sha1-ecp256")
        await asyncio.gather(w.epdg.rekey_child(), return_exceptions=True)
        assert phone.tunnel.child_rekeys == 0
        assert "offered aes128-sha1-modp1024: allow that with --esp" in warnings(w)[0]


@pytest.mark.parametrize("delay", [0, 0.4])  # The plain name may come up before the refusal.
@in_virtual_time
async def test_the_plain_name_is_tried_at_the_same_address(monkeypatch, delay):
    def lacking_sos(leaf, wanted, **options):
        verify(leaf, [name.replace("sos.", "absent.") for name in wanted], **options)

    verify = trust.verify_name
    monkeypatch.setattr(trust, "verify_name", lacking_sos)
    async with world({"network": {"delay": delay}}, epdg={"outer_ip": "4"}) as w:
        with fails("wrong-name"):
            await (await w.phone()).run(Attach())
        phone = await w.phone(plain_names=True)
        assert (await phone.run(Attach())).name.startswith("epdg.epc.")
        assert outcomes(phone) == [("untrusted", None), ("connected", None)]


@pytest.mark.parametrize("ike", ["aes128gcm16-prfsha256-ecp256", "aes256-sha512-ecp256"])
@pytest.mark.parametrize("address", [HOME4, "2001:db8:1::10"])
@in_virtual_time
async def test_later_tries_of_the_first_ike_auth_go_in_two_fragments(address, ike):
    async with world(epdg={"ike": ike}) as w:
        w.network.set_client_addresses([HOME4, address])
        seen = []

        def only_fragments(datagram):
            data = datagram.data[4:]
            if datagram.source.ip == address and data[18:24] == bytes.fromhex("230800000001"):
                seen.append(data[32:36].hex() if data[16] == 53 else "whole")
                return datagram if data[16] == 53 else None
            return datagram

        w.network.filter = only_fragments
        await attached(w, esp="aes128gcm16", local_address=address)
        assert seen[:5] == ["whole"] * 3 + ["00010002", "00020002"]


@pytest.mark.parametrize("timer", ["child_rekey", "ike_rekey"])
@pytest.mark.parametrize(("notify", "tries"), [("NO_ADDITIONAL_SAS", 1), ("NO_PROPOSAL_CHOSEN", 3)])
@pytest.mark.parametrize("reattach", [True, False])
@in_virtual_time
async def test_keys_that_cannot_be_renewed_are_replaced_by_a_new_attach(
    timer, notify, tries, reattach
):
    async with world(DELAY) as w:
        phone = await attached(w, reattach=reattach, **{timer: 100})
        refused = []
        w.epdg.tunnels[0].session._answer_create_child = lambda *_: (
            refused.append(1) or [Notify(NotifyType[notify])]
        )
        await asyncio.sleep(170)
        assert await carries(w, phone) and len(w.epdg.tunnels) == 1
        assert phone.tunnel.reattaches == reattach
        with_pfs_too = (timer, notify) == ("child_rekey", "NO_PROPOSAL_CHOSEN")
        assert len(refused) == (tries if reattach else 3) * (1 + with_pfs_too)
        assert phone.tunnel.address_kept or not reattach


@pytest.mark.parametrize("ike", [False, True])
@pytest.mark.parametrize("collision", [True, False])
@in_virtual_time
async def test_a_downlink_that_dies_after_a_collision_is_replaced(collision, ike):
    async with world(DELAY) as w:
        phone, theirs = await attached(w), w.epdg.rekey_ike if ike else w.epdg.rekey_child
        await asyncio.gather(phone.run(Rekey(ike)), *[theirs()] if collision else [])
        w.epdg.tunnels[0].session.children.send = lambda packet: None
        await stream(w, phone, 6, 0.2)
        assert await carries(w, phone) == collision
        assert changes(w) == (["up", "lost", "up"] if collision else ["up"])


@in_virtual_time
async def test_a_peer_that_deletes_the_wrong_child_of_a_collision_is_attached_again():
    async with world(DELAY) as w:
        phone = await attached(w)
        await asyncio.gather(phone.run(Rekey()), w.epdg.rekey_child())
        await asyncio.sleep(0.1)
        session = w.epdg.tunnels[0].session
        session.run(
            Inform(session, [Delete(Protocol.ESP, (session.children.current.inbound.spi,))])
        )
        await asyncio.sleep(1)
        assert await carries(w, phone) and changes(w) == ["up", "lost", "up"]


@in_virtual_time
async def test_a_request_from_another_port_is_answered_there():
    async with world() as w:
        phone, answers = await attached(w), []
        session = w.epdg.tunnels[0].session
        usual, other = session.path.local, session.path.local._replace(port=31000)

        def translate(datagram):
            if datagram.destination == other:
                answers.append(datagram.data[:4])
                return Datagram(datagram.source, usual, datagram.data)
            if datagram.source == usual:
                return Datagram(other, datagram.destination, datagram.data)
            return datagram

        w.network.filter = translate
        session.run(inform := Inform(session, []))
        await asyncio.sleep(0.1)
        assert inform.response and answers == [NON_ESP_MARKER] and await carries(w, phone)


@in_virtual_time
async def test_the_first_liveness_check_behind_a_nat_updates_nothing():
    async with world(nat=True) as w:
        await attached(w, liveness=5)
        await asyncio.sleep(12)
        sent = [message for _, message in requests(w)]
        assert len(sent) == 2 and all(m.notify(NotifyType.NAT_DETECTION_SOURCE_IP) for m in sent)
        assert not any(message.notify(NotifyType.UPDATE_SA_ADDRESSES) for message in sent)


@in_virtual_time
async def test_the_addresses_that_the_epdg_announces_replace_the_old():
    async with world() as w:
        phone = await attached(w)
        session, new = w.epdg.tunnels[0].session, "2001:db8:9::9"
        for notify, others in [
            (Notify(NotifyType.ADDITIONAL_IP6_ADDRESS, pack_ip(new)), [new]),
            (Notify(NotifyType.NO_ADDITIONAL_ADDRESSES), []),
        ]:
            session.run(Inform(session, [notify]))
            await asyncio.sleep(1)
            assert phone.ue.wlan.epdg_addresses == [w.epdg.address, *others]
        assert changes(w) == ["up"]


def recorded_error(name):
    return epdg_client.replay(INPUTS / name)["result"]["attempts"][0]["error"]


def test_libreswans_silence_after_our_nak_names_its_method():
    error = recorded_error("libreswan-eap-tls")
    assert error["code"] == "auth-silent" and "asked for EAP TLS" in error["message"]


def test_vectorcores_missing_pad_length_is_named():
    error = recorded_error("vectorcore-gcm")
    assert "padding is wrong" in error["message"]
    assert "aes128-aes256-sha256-sha1-ecp384" in error["hint"]


@pytest.mark.parametrize("last", [b"", b"\0\0\0", b"\2", b"\xff"])
@in_virtual_time
async def test_any_wrong_padding_ends_the_attach_at_once(monkeypatch, last):
    def badly(message, cipher, next_iv, room):
        if not message.header.response:
            return protect(message, cipher, next_iv, room)
        whole = message.encode()
        size = 4 + cipher.iv_size + len(whole) - 28 + len(last) + cipher.icv_size
        clear = whole[:16] + b"\x2e" + whole[17:24] + (28 + size).to_bytes(4)
        clear += bytes((whole[16], 0)) + size.to_bytes(2)
        return [cipher.seal(clear, next_iv(), whole[28:] + last)]

    protect = ike_sa.protect
    monkeypatch.setattr(ike_sa, "protect", badly)
    async with world(epdg={"eap_only": "yes", "outer_ip": "4"}) as w:
        with fails("bad-response") as caught:
            await (await w.phone(eap_only="yes")).run(Attach())
        assert "padding is wrong" in caught.value.message and "CBC" in caught.value.hint
        assert w.now < 1


@pytest.mark.parametrize("when", ["init", "auth", "tunnel"])
@in_virtual_time
async def test_no_redirect_vouches_for_the_name_of_its_gateway(when):
    gateway = "sos.epdg.epc.mnc002.mcc002.pub.3gppnetwork.org"
    first = {} if when == "tunnel" else {"redirect": gateway, "redirect_in": when}
    async with world({"epdg": epdgs(first, {"plmn": "002-02"})}) as w:
        phone = await w.phone()
        if when == "tunnel":
            await phone.run(Attach())
            await w.epdg.redirect(gateway)
            await asyncio.sleep(1)
        else:
            with fails("wrong-name"):
                await phone.run(Attach())
        (error,) = [a["error"] for a in phone.result()["attempts"] if a["name"] == gateway]
        assert error["code"] == "wrong-name" and f"--epdg {gateway}." in error["hint"]
        assert (await (await w.phone(epdg=gateway)).run(Attach())).name == gateway


@in_virtual_time
async def test_a_redirect_in_the_middle_of_eap_is_refused(monkeypatch):
    def redirect(payloads):
        ends_eap = any(type(each) is Eap and each.data[0] == 3 for each in payloads)
        return (
            [Notify(NotifyType.REDIRECT, encode_gateway("198.51.100.77"))] if ends_eap else payloads
        )

    rewrite(monkeypatch, redirect)
    async with world() as w:
        with fails("bad-response") as caught:
            await (await w.phone()).run(Attach())
        assert "RFC 5685 6" in caught.value.message


@pytest.mark.parametrize("when", ["init", "auth", "tunnel"])
@in_virtual_time
async def test_a_phone_that_did_not_offer_it_follows_no_redirect(tmp_path, monkeypatch, when):
    monkeypatch.setattr(sa_init, "_may_redirect", lambda request: True)
    words = ["SA", "KE", "Nonce", "NAT_DETECTION_SOURCE_IP", "NAT_DETECTION_DESTINATION_IP"]
    (profile := tmp_path / "p.toml").write_text(f"sa_init_payloads = {json.dumps(words)}")
    first = {} if when == "tunnel" else {"redirect": "b", "redirect_in": when}
    async with world({"epdg": epdgs(first, {"plmn": "002-02"})}) as w:
        phone = await w.phone(profile=profile)
        if when == "tunnel":
            await phone.run(Attach())
            await w.epdg.redirect("b")
            await asyncio.sleep(1)
            assert changes(w) == ["up"]
            said = warnings(w)[0]
        else:
            with fails("bad-response") as caught:
                await phone.run(Attach())
            said = caught.value.message
        assert "REDIRECT_SUPPORTED" in said and len(outcomes(phone)) == 1


@pytest.mark.parametrize("rebinds", [False, True])
@in_virtual_time
async def test_after_an_ike_rekey_one_update_keeps_the_downlink(rebinds):
    """The hash of the mapping covers the SPIs, so the two cases look alike (RFC 4555 3.8)."""
    async with world(nat=True) as w:
        phone = await attached(w, liveness=5)
        await phone.run(Rekey(ike=True))
        before = w.epdg.tunnels[0].session.path.remote
        if rebinds:
            w.network.rebind()
        await asyncio.sleep(17)
        assert sum(bool(m.notify(NotifyType.UPDATE_SA_ADDRESSES)) for _, m in requests(w)) == 1
        assert (w.epdg.tunnels[0].session.path.remote != before) == rebinds


@in_virtual_time
async def test_a_temporary_identity_that_uses_up_the_timeout_is_not_stored(tmp_path):
    async with world(epdg=PSEUDONYMS) as w:
        await second_attach(w, tmp_path / "s")
    for digit in (b"2", b"0"):
        async with world(epdg={"refuse": {"notify": "silence"}}) as w:
            with fails("auth-silent"):
                await (await w.phone(state=tmp_path / "s", timeout=3)).run(Attach("ims"))
            assert leading_digits(w) == digit


@pytest.mark.parametrize("ike", [False, True])
@in_virtual_time
async def test_a_rekey_on_command_leaves_no_additional_sas_to_its_caller(ike):
    async with world(DELAY) as w:
        phone = await attached(w)
        refusal = [Notify(NotifyType.NO_ADDITIONAL_SAS)]
        w.epdg.tunnels[0].session._answer_create_child = lambda *_: refusal
        with fails("request-refused"):
            await phone.run(Rekey(ike))
        await asyncio.sleep(1)
        assert await carries(w, phone) and changes(w) == ["up"]


@pytest.mark.parametrize(("epdg", "count"), [("yes", 1), ("no", 0)])
@in_virtual_time
async def test_a_ca_that_was_not_used_is_warned_of(epdg, count):
    async with world(epdg={"eap_only": epdg}) as w:
        await attached(w, eap_only="yes")
        assert ["--eap-only no" in each for each in warnings(w)] == [True] * count
