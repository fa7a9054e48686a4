"""IKE_SA_INIT and IKE_AUTH against the lab: who is trusted, and what is said when it fails."""

import asyncio

import pytest

from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.ike.wire.payloads import Auth, CertReq, Delete, Eap, IdI, IdR
from epdg_client.ue.commands import Attach, Detach, Ping
from tests.harness import in_virtual_time, world
from tests.ue.wire import fails, first_requests, outcomes


@pytest.mark.parametrize(
    ("certificate", "signature", "scheme"),
    [
        ("ecdsa", "rfc7427", "ecdsa-sha256"),
        ("ecdsa", "classic", "ecdsa-sha256"),
        ("rsa", "rfc7427", "rsa-sha256"),
        ("rsa", "classic", "rsa-sha256"),
        ("rsa", "pss", "rsa-pss-sha256"),
    ],
)
@in_virtual_time
async def test_each_signature_is_verified(certificate, signature, scheme):
    async with world(epdg={"certificate": certificate, "signature": signature}) as w:
        tunnel = await (await w.phone()).run(Attach())
        assert (tunnel.trust, tunnel.signature) == ("certificate", scheme)
        w.epdg.change(faults=["forged-signature"])
        with fails("bad-signature"):
            await (await w.phone()).run(Attach())


@pytest.mark.parametrize("card", [True, False])
@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ("untrusted-ca", "untrusted-ca"),
        ("wrong-name", "wrong-name"),
        ("expired", "certificate-expired"),
        ("no-certificate", "no-certificate"),
        ("no-signature", "no-certificate"),
        ("forged-signature", "bad-signature"),
        ("forged-auth", "bad-final-auth"),
    ],
)
@in_virtual_time
async def test_an_epdg_that_proves_nothing_is_refused(fault, code, card):
    async with world(epdg={"faults": [fault]}) as w:
        phone = await w.phone(card=card)
        with fails(code):
            await phone.run(Attach())
        assert outcomes(phone) == [("untrusted", None)]
        await phone.run(Detach())
        await asyncio.sleep(0.01)
        assert w.epdg.received()[-1].notify(NotifyType.AUTHENTICATION_FAILED)
        assert not w.epdg.tunnels
        if fault != "forged-auth":  # It never learns RES.
            assert len(w.epdg.received(Exchange.IKE_AUTH)) == 1


@pytest.mark.parametrize("fault", ["untrusted-ca", "wrong-name", "no-certificate", "no-signature"])
@in_virtual_time
async def test_insecure_warns_and_shows_in_the_result(fault):
    async with world(epdg={"faults": [fault]}) as w:
        phone = await w.phone(card=False, insecure=True)
        assert (await phone.run(Attach())).trust == "insecure"
        assert "--insecure" in phone.result()["warnings"][0]


@pytest.mark.parametrize("fault", ["forged-signature", "forged-auth"])
@in_virtual_time
async def test_insecure_does_not_accept_a_forgery(fault):
    async with world(epdg={"faults": [fault]}) as w:
        with fails("bad-signature" if "signature" in fault else "bad-final-auth"):
            await (await w.phone(insecure=True)).run(Attach())


@in_virtual_time
async def test_the_name_is_the_selected_one_and_never_the_idr():
    hosts = {"hosts": {"other.example": ["198.51.100.10"]}}
    async with world({"dns": hosts}, epdg={"addresses": ["198.51.100.10"]}) as w:
        with fails("wrong-name"):
            await (await w.phone(epdg="other.example")).run(Attach())
        name = "sos.epdg.epc.mnc001.mcc001.pub.3gppnetwork.org"
        assert await (await w.phone(epdg="other.example", server_name=name)).run(Attach())
        assert await (await w.phone(epdg=w.epdg.address)).run(Attach())
        with fails("wrong-name"):
            await (await w.phone(epdg=w.epdg.address, server_name="x.example")).run(Attach())


@in_virtual_time
async def test_with_no_ca_the_systems_roots_decide(tmp_path, monkeypatch):
    async with world() as w:
        with fails("untrusted-ca"):
            await (await w.phone(ca=None)).run(Attach())
        assert first_requests(w.epdg)[0].need(CertReq) == (4, b"")
        (tmp_path / "roots.pem").write_bytes(w.lab.ca_pem)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots.pem"))
        assert (await (await w.phone(ca=None)).run(Attach())).trust == "certificate"


@in_virtual_time
async def test_eap_only_is_offered_with_a_usim_and_no_ca():
    async with world(epdg={"eap_only": "yes"}) as w:
        assert (await (await w.phone(ca=None)).run(Attach())).trust == "eap-only"
        assert (await (await w.phone()).run(Attach())).trust == "certificate"
        await (await w.phone(card=False, eap_only="yes")).run(Attach())
        offered = [bool(m.notify(16417)) for m in first_requests(w.epdg)]
        assert offered == [True, False, False]


@in_virtual_time
async def test_an_attach_by_imei_has_no_eap_method():
    async with world() as w:
        phone = await w.phone(card=False)
        assert (await phone.run(Attach())).auth == "imei"
        first, last = w.epdg.received(Exchange.IKE_AUTH)
        assert first.need(IdI).body == b"\3\0\0\0imei490154203237518@sos.invalid"
        assert [type(each) for each in last.payloads] == [Auth]
        assert (await phone.run(Ping(w.lab.host6))).received == 3


@pytest.mark.parametrize("imei", ["490154203237518", "4901542032375101"])
@in_virtual_time
async def test_an_unknown_imsi_sends_the_imei_even_with_an_imeisv(imei):
    async with world() as w:
        assert (await (await w.phone(card="unknown", imei=imei)).run(Attach())).auth == "imei"
        second = w.epdg.received(Exchange.IKE_AUTH)[1]
        assert [each.encode().hex() for each in second.payloads] == [
            "0000a08d00090194104502237315f8"
        ]


@in_virtual_time
async def test_the_imei_flow_may_follow_a_failed_challenge():
    async with world(epdg={"quirks": ["imei-after-failure"]}) as w:
        assert (await (await w.phone(k="00" * 16)).run(Attach())).auth == "imei"


@in_virtual_time
async def test_the_imei_is_not_given_to_an_epdg_with_no_certificate():
    async with world(epdg={"faults": ["no-signature"]}) as w:
        with fails("no-certificate"):
            await (await w.phone(card="unknown", ca=None)).run(Attach())
        assert not any(m.notify(NotifyType.DEVICE_IDENTITY) for m in w.epdg.received())


@in_virtual_time
async def test_device_identity_prefers_the_imeisv():
    async with world(epdg={"device_identity": "auth"}) as w:
        await (await w.phone(imei="4901542032375101")).run(Attach())
        second = w.epdg.received(Exchange.IKE_AUTH)[1]
        assert second.find(Eap)
        assert second.notify(41101).encode().hex() == "0000a08d0009029410450223731510"


@in_virtual_time
async def test_a_normal_attach_keeps_the_imei_until_the_network_is_authenticated():
    epdg = {"device_identity": "auth", "eap_only": "yes", "aka": {"identity_rounds": 1}}
    async with world(epdg=epdg) as w:
        await (await w.phone(ca=None)).run(Attach("ims"))
        carries = [bool(m.notify(41101)) for m in w.epdg.received(Exchange.IKE_AUTH)]
        assert carries == [False, False, True, False]


@pytest.mark.parametrize("apn", [None, "ims"])
@in_virtual_time
async def test_eap_success_without_a_method_is_refused_outside_those_flows(apn, monkeypatch):
    from epdg_client.ike.sa import ike_sa as sa

    def success_for_request(first, data, parse=sa.parse_payloads):
        payloads = parse(first, data)
        return [Eap(b"\3\0\0\4") if isinstance(p, Eap) else p for p in payloads]

    monkeypatch.setattr(sa, "parse_payloads", success_for_request)
    async with world() as w:
        with fails("early-eap-success"):
            await (await w.phone()).run(Attach(apn))
        assert not any(m.find(Auth) for m in w.epdg.received())


@pytest.mark.parametrize("reading", ["spare-zero", "14-digits", "tbcd", "misprint"])
@in_virtual_time
async def test_another_reading_of_the_imei_key_is_suggested(reading):
    async with world(epdg={"imei_key": reading}) as w:
        with fails("authentication-failed") as caught:
            await (await w.phone(card=False)).run(Attach())
        assert "--imei-key" in caught.value.hint
        assert await (await w.phone(card=False, imei_key=reading)).run(Attach())


@in_virtual_time
async def test_the_idr_and_the_realm_can_be_changed():
    async with world(epdg={"emergency_idrs": ["sos"]}) as w:
        await (await w.phone(idr="sos", plain_realm=True)).run(Attach())
        await (await w.phone()).run(Attach("default"))
        emergency, default = first_requests(w.epdg)
        assert emergency.need(IdR).data == b"sos"
        assert b"@nai.epc." in emergency.need(IdI).data
        assert default.find(IdR) is None


@in_virtual_time
async def test_temporary_identities_serve_normal_attaches_only():
    async with world(epdg={"aka": {"pseudonyms": True, "fast_reauth": True}}) as w:
        phone = await w.phone()
        for apn in ("ims", "ims", None):
            await phone.run(Attach(apn))
            await phone.run(Detach())
        assert [m.need(IdI).data[:1] for m in first_requests(w.epdg)] == [b"0", b"4", b"0"]


@pytest.mark.parametrize(
    ("epdg", "code"),
    [
        ({"ike": "3des-md5-modp768"}, "no-ike-proposal"),
        ({"faults": ["unoffered-proposal"]}, "bad-response"),
        ({"faults": ["endless-cookie"]}, "sa-init-loop"),
        ({"refuse": {"notify": "INVALID_SYNTAX", "round": 0}}, "refused"),
        ({"refuse": {"notify": 17, "round": 0, "data": "0002"}}, "no-ike-proposal"),
    ],
)
@in_virtual_time
async def test_ike_sa_init_fails_with_its_cause_within_two_seconds(epdg, code):
    async with world(epdg=epdg | {"outer_ip": "4"}) as w:
        with fails(code):
            await (await w.phone()).run(Attach())
        assert w.now < 2


@in_virtual_time
async def test_a_forged_refusal_does_not_end_ike_sa_init():
    async with world({"network": {"delay": 0.05}}, epdg={"outer_ip": "4"}) as w:

        def forge(datagram):
            if datagram.destination.port == 500:
                refusal = datagram.data[:8] + bytes.fromhex(
                    "0000000000000000 29202220 00000000 00000024 00000008 0000000e"
                )
                ends = {"source": datagram.destination, "destination": datagram.source}
                w.network.inject(datagram._replace(data=refusal, **ends))

        w.network.taps.append(forge)
        assert await (await w.phone()).run(Attach())
        assert any("NO_PROPOSAL_CHOSEN" in getattr(each, "summary", "") for each in w.events)


@in_virtual_time
async def test_a_refused_child_sa_deletes_the_ike_sa():
    async with world(epdg={"esp": "3des-md5"}) as w:
        with fails("no-esp-proposal"):
            await (await w.phone()).run(Attach())
        await asyncio.sleep(0.01)
        assert w.epdg.received()[-1].payloads == [Delete(1)]


@pytest.mark.parametrize(
    ("nat", "raw_esp", "in_udp"), [(False, False, True), (True, True, True), (False, True, False)]
)
@in_virtual_time
async def test_esp_is_in_udp_unless_there_is_no_nat_and_a_raw_socket(nat, raw_esp, in_udp):
    async with world(nat=nat, raw_esp=raw_esp) as w:
        sent = []
        w.network.taps.append(sent.append)
        phone = await w.phone()
        assert (await phone.run(Attach())).esp_in_udp == in_udp
        assert (await phone.run(Ping(w.lab.host4))).received == 3
        assert sent[-1].protocol == (17 if in_udp else 50)
        assert all(d.source.port > 1023 for d in sent if d.destination.port in (500, 4500))
