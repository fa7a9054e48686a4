"""The lab admits handsets, and its log names the setting that a refused client needs."""

import asyncio
import re
import tomllib

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note
from epdg_client.config.profile import SHIPPED
from epdg_client.crypto.certificates import load_certificate
from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.payloads import Cert, IdR
from epdg_client.lab.spec_file import parse_lab_spec
from epdg_client.ue.commands import Attach, Ping, Rekey
from tests.harness import in_virtual_time, world

OLD = {"ike": "aes128-aesxcbc-modp1024", "esp": "3des-aesxcbc"}
APN_FQDN = "ims.apn.epc.mnc001.mcc001.pub.3gppnetwork.org"


class Log(list):
    def __bool__(self):
        return True

    def __call__(self, name, event):
        if isinstance(event, Note):
            self.append(event.text)

    def line(self, words):
        return next(each for each in self if words in each)


@pytest.mark.parametrize(
    ("options", "apn", "served"),
    [
        *(({"profile": name}, None, None) for name in SHIPPED),
        (OLD | {"idr": "keyid:SOS", "pcscf_attributes": "16384,16386"}, None, None),
        ({"idr": "sos.apn.epc.mnc001.mcc001.pub.3gppnetwork.org"}, None, None),
        ({"ike": "3des-md5-modp768"}, APN_FQDN, "ims"),
        ({"profile": "samsung"}, "IMS.mnc001.mcc001.gprs", "ims"),
    ],
)
@in_virtual_time
async def test_one_setting_admits_handsets(options, apn, served):
    async with world(epdg={"handsets": True}) as w:
        phone = await w.phone(**options)
        assert (await phone.run(Attach(apn))).pcscf
        assert w.epdg.tunnels[0].ue.apn == served
        await phone.run(Rekey())
        assert (await phone.run(Ping(w.lab.host4, 1))).received


@in_virtual_time
async def test_a_handset_needs_no_ca():
    async with world(epdg={"handsets": True}) as w:
        tunnel = await (await w.phone(profile="samsung", ca=None)).run(Attach())
        assert tunnel.trust == "eap-only"


def test_a_key_that_is_given_beats_handsets():
    (spec,) = parse_lab_spec({"epdg": [{"handsets": True, "Eap-Only": "no"}]}).epdgs
    assert (spec.eap_only, spec.certificate) == ("no", "rsa")


@pytest.mark.parametrize(
    ("epdg", "options", "apn", "idr"),
    [
        ({}, {}, None, (2, b"EMERGENCY")),
        ({}, {}, "ims", (2, b"ims")),
        ({}, {}, "default", (2, b"ims")),
        ({}, {"idr": "keyid:EMERGENCY"}, None, (11, b"EMERGENCY")),
        ({}, {"idr": "keyid:sos"}, "ims", (11, b"ims")),
        ({"idr": "node7"}, {"idr": "keyid:EMERGENCY"}, None, (2, b"node7")),
    ],
)
@in_virtual_time
async def test_the_idr_comes_back_and_is_in_the_certificate(epdg, options, apn, idr):
    async with world(epdg=epdg) as w:
        await (await w.phone(**options)).run(Attach(apn))
        first = w.epdg.sent(Exchange.IKE_AUTH)[0]
        assert (first.need(IdR).type, first.need(IdR).data) == idr
        names = load_certificate(first.need(Cert).data).names
        assert idr[1] in first.need(Cert).data and (idr[1].decode() in names) == (idr[0] == 2)


@pytest.mark.parametrize("announces", [True, False])
@in_virtual_time
async def test_classic_rsa_has_the_hash_that_the_client_can_expect(tmp_path, announces):
    words = ["SA", "KE", "Nonce", "NAT_DETECTION_SOURCE_IP", "NAT_DETECTION_DESTINATION_IP"]
    words += ["SIGNATURE_HASH_ALGORITHMS"] * announces
    (tmp_path / "p.toml").write_text(f"sa_init_payloads = {words}")
    async with world(epdg={"certificate": "rsa", "signature": "classic"}) as w:
        tunnel = await (await w.phone(profile=str(tmp_path / "p.toml"))).run(Attach())
        assert tunnel.signature == ("rsa-sha256" if announces else "rsa-sha1")


@pytest.mark.parametrize(
    ("epdg", "options", "command", "words"),
    [
        ({}, {"ike": OLD["ike"]}, Attach(), "offered aes128-prfaesxcbc-aesxcbc-modp1024"),
        ({"quirks": "silent-no-proposal"}, {"ike": OLD["ike"]}, Attach(), "with silence"),
        ({}, {"esp": OLD["esp"]}, Attach(), "offered 3des-aesxcbc"),
        ({}, {"profile": "samsung"}, Attach(), "the IDr sos"),
        ({}, {}, Attach(APN_FQDN), f"the IDr {APN_FQDN}"),
        ({"emergency_idrs": "112"}, {"idr": "sos"}, Attach(), "the IDr sos"),
        ({}, {}, Attach("mms"), "the IDr mms"),
        ({}, {"card": False, "idr": "ims"}, Attach(), "the APN ims with an IMEI alone"),
        ({"regulation": "valid-imsi"}, {"card": False}, Attach(), "an IMEI alone"),
        ({"regulation": "normal-only"}, {"card": "barred"}, Attach(), "is barred"),
        ({"eap_only": "required"}, {}, Attach(), "did not offer EAP-only"),
        ({}, {"card": False, "imei_key": "tbcd"}, Attach(), "derives the key"),
        ({"aka": {"methods": "aka"}}, {"eap": "aka-prime"}, Attach(), "EAP method 50"),
        ({"ip": "4"}, {"ip": "6"}, Attach(), "only for IPv6"),
        ({"handover": "refuse"}, {}, Attach(None, "10.45.9.9"), "keep 10.45.9.9"),
    ],
)
@in_virtual_time
async def test_the_setting_that_the_log_names_does_accept(epdg, options, command, words):
    log = Log()
    async with world(epdg=epdg, on_lab_event=log) as w:
        with pytest.raises(EpdgError):
            await (await w.phone(**options)).run(command)
        advice = re.search(r"([\w.]+ = [^;]+?) would accept it", log.line(words))[1]
        w.epdg.change(**tomllib.loads(advice))
        await (await w.phone(**options)).run(command)
        assert w.epdg.tunnels


@pytest.mark.parametrize(
    ("epdg", "options", "words"),
    [
        ({}, {"ike": "encr:28-prfsha256-ecp256"}, "no setting accepts that"),
        ({}, {"k": "00" * 16}, "k and opc of the [[subscriber]] 001010000000001"),
        ({}, {"res_length": 4}, "AT_RES has 4 octets; set res_length = 4"),
        ({"regulation": "valid-imsi"}, {"card": "unknown"}, 'imsi = "001019000000001"'),
        ({"refuse": {"notify": "ILLEGAL_ME", "round": 0}}, {}, "ILLEGAL_ME: an entry of refuse"),
        ({"aka": {"notification": 1031}}, {}, "aka.notification says so"),
        ({}, {"server_name": "other.example"}, "does not trust the ePDG: it must trust ca.pem"),
    ],
)
@in_virtual_time
async def test_other_refusals_have_a_reason(epdg, options, words):
    log = Log()
    async with world(epdg=epdg, on_lab_event=log) as w:
        phone = await w.phone(**options)
        with pytest.raises(EpdgError):
            await phone.run(Attach())
        await asyncio.sleep(0.1)  # Its last words may be on their way.
    assert words in "\n".join(log)


@in_virtual_time
async def test_a_refused_rekey_and_a_wrong_group_have_a_reason():
    log = Log()
    epdg = {"ike": "aes128-sha256-modp2048", "esp": "aes128gcm16-ecp521"}
    async with world(epdg=epdg, on_lab_event=log) as w:
        phone = await w.phone()
        await phone.run(Attach())
        with pytest.raises(EpdgError):
            await phone.run(Rekey())
    assert "its KE is in group 19, and it may try again in 14" in log.line("INVALID_KE_PAYLOAD")
    assert 'esp = "aes128gcm16" would accept it' in log.line("a rekey by")
