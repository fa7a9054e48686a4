"""Each setting of the lab's ePDG has the effect that docs/lab.md gives it."""

import asyncio
import struct

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Datagram
from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.ike.wire.message import encode_payloads, parse_header
from epdg_client.ike.wire.payloads import Auth, Cert, Config, Eap, IdR, Nonce, Notify, Sa
from epdg_client.ike.wire.protection import protect
from epdg_client.ue.commands import Attach, CheckLiveness, Detach, Ping, Rekey
from tests.harness import IMEI, in_virtual_time, world


async def outcome(w, card=True, command=Attach(), **options):  # noqa: B008
    """Return how the phone was authenticated, or the code of its error."""
    try:
        return (await (await w.phone(card, **options)).run(command)).auth
    except EpdgError as error:
        return error.code


def auth_responses(w):
    return w.epdg.sent(Exchange.IKE_AUTH)


@pytest.mark.parametrize(
    ("regulation", "expected"),
    [
        ("normal-only", ["eap-aka", 9000, 11055, 11005]),
        ("valid-imsi", ["eap-aka", "eap-aka", 11055, 11005]),
        ("imsi-present", ["eap-aka", "eap-aka", "imei", 11005]),
        ("all", ["eap-aka", "eap-aka", "imei", "imei"]),
    ],
)
@in_virtual_time
async def test_the_regulation_decides_who_may_attach(regulation, expected):
    async with world(epdg={"regulation": regulation}) as w:
        seen = []
        for card in ("valid", "barred", "unknown", False):
            result = await outcome(w, card, epdg=w.epdg.address)
            error = auth_responses(w)[-1].error()
            seen.append(error.type if error else result)
        assert seen == expected


@pytest.mark.parametrize(
    ("card", "apn", "expected"),
    [
        ("valid", "ims", "eap-aka"),
        ("valid", "default", "eap-aka"),
        ("valid", "other", "no-apn-subscription"),
        ("barred", "ims", "non-3gpp-access-not-allowed"),
        ("unknown", "ims", "user-unknown"),
    ],
)
@in_virtual_time
async def test_a_normal_attach_needs_a_subscription(card, apn, expected):
    async with world() as w:
        assert await outcome(w, card, Attach(apn)) == expected
        if expected == "eap-aka":
            assert auth_responses(w)[0].need(IdR).data == b"ims"


@pytest.mark.parametrize("aka", [{}, {"identity_rounds": 3}])
@in_virtual_time
async def test_an_unknown_imsi_is_asked_for_its_imei_with_no_eap(aka):
    async with world(epdg={"aka": aka}) as w:
        await outcome(w, "unknown", imei=IMEI)
        first, second, _ = auth_responses(w)
        assert (first.need(IdR).data, first.find(Eap)) == (b"EMERGENCY", None)
        assert first.notify(NotifyType.DEVICE_IDENTITY).encode().hex() == "0000a08d000101"
        assert second.need(Eap).data.hex() == "03000004"
        assert w.epdg.tunnels[0].ue.imei == IMEI


@pytest.mark.parametrize(
    ("settings", "options", "expected"),
    [
        ({"faults": "untrusted-ca"}, {}, "untrusted-ca"),
        ({"faults": "wrong-name"}, {}, "wrong-name"),
        ({"faults": "expired"}, {}, "certificate-expired"),
        ({"faults": "no-certificate"}, {}, "no-certificate"),
        ({"faults": "no-signature"}, {}, "no-certificate"),
        ({"faults": "forged-signature"}, {}, "bad-signature"),
        ({"faults": "forged-auth"}, {}, "bad-final-auth"),
        ({"faults": "unoffered-proposal"}, {}, "bad-response"),
        ({"faults": "endless-cookie"}, {}, "sa-init-loop"),
        ({"silent": True}, {}, "epdg-silent"),
        ({"ike": "aes128-sha1-modp1024"}, {}, "no-ike-proposal"),
        ({"ike": "aes128-sha1-modp1024", "quirks": "silent-no-proposal"}, {}, "epdg-silent"),
        ({"esp": "3des-md5"}, {}, "no-esp-proposal"),
        ({}, {"esp": "null-sha256"}, "eap-aka"),
        ({"emergency_idrs": "sos"}, {}, "no-apn-subscription"),
        ({"emergency_idrs": "sos"}, {"idr": "sos"}, "eap-aka"),
        ({"eap_only": "required"}, {}, "authentication-failed"),
        ({"eap_only": "required"}, {"eap_only": "yes"}, "eap-aka"),
        ({"eap_only": "yes", "faults": "expired"}, {"eap_only": "yes"}, "eap-aka"),
        ({"eap_only": "yes", "faults": "expired"}, {}, "certificate-expired"),
        ({"imei_key": "tbcd"}, {"card": False}, "authentication-failed"),
        ({"imei_key": "tbcd"}, {"card": False, "imei_key": "tbcd"}, "imei"),
        ({"quirks": "imei-after-failure"}, {"k": "00" * 16}, "imei"),
        ({"ip": "4"}, {"ip": "6"}, "no-inner-address"),
        ({"refuse": "empty"}, {}, "bad-response"),
        ({"refuse": {"notify": "empty", "round": 0}}, {}, "bad-response"),
        ({"refuse": {"notify": "silence", "round": 2}}, {}, "auth-silent"),
        ({"refuse": {"notify": 9006, "only": "imei"}}, {}, "eap-aka"),
        ({"refuse": {"notify": 9006, "only": "imei"}}, {"card": False}, "illegal-me"),
        ({"cookie": True, "ike": "aes128-sha256-modp2048"}, {}, "eap-aka"),
        ({"intermediates": 4, "idr": "node.example", "fragmentation": False}, {}, "eap-aka"),
    ],
)
@in_virtual_time
async def test_a_setting_shows_in_the_attach(settings, options, expected):
    async with world(epdg={"outer_ip": "4"} | settings) as w:
        assert await outcome(w, **options) == expected


@pytest.mark.parametrize(
    ("certificate", "signature", "method", "scheme"),
    [
        ("ecdsa", "rfc7427", 14, "ecdsa-sha256"),
        ("ecdsa", "classic", 9, "ecdsa-sha256"),
        ("rsa", "rfc7427", 14, "rsa-sha256"),
        ("rsa", "classic", 1, "rsa-sha256"),
        ("rsa", "pss", 14, "rsa-pss-sha256"),
    ],
)
@in_virtual_time
async def test_signatures(certificate, signature, method, scheme):
    async with world(epdg={"certificate": certificate, "signature": signature}) as w:
        assert (await (await w.phone()).run(Attach())).signature == scheme
        assert auth_responses(w)[0].need(Auth).method == method


@pytest.mark.parametrize(
    ("refusal", "rounds", "proof"),
    [
        ({}, 1, [IdR, Cert, Auth]),
        ({"authenticated": False}, 1, []),
        ({"round": 2}, 2, []),
        ({"round": "last"}, 3, [Auth]),
    ],
)
@in_virtual_time
async def test_a_scripted_refusal_comes_in_its_round_and_then_stops(refusal, rounds, proof):
    refusal |= {"notify": 12345, "data": "c0 00", "backoff": 300, "attempts": 1}
    async with world(epdg={"refuse": refusal}) as w:
        assert await outcome(w, epdg=w.epdg.address) == "refused"
        assert len(auth_responses(w)) == rounds
        *before, error, timer = auth_responses(w)[-1].payloads
        assert [type(each) for each in before] == proof
        assert (error, timer.encode().hex()) == (Notify(12345, b"\xc0\0"), "0000a051018a")
        assert await outcome(w) == "eap-aka"


@in_virtual_time
async def test_a_repeated_sa_init_is_one_attempt():
    async with world(epdg={"refuse": {"notify": "silence", "round": 0, "attempts": 1}}) as w:
        assert await outcome(w, epdg=w.epdg.address) == "epdg-silent"
        assert await outcome(w, epdg=w.epdg.address) == "eap-aka"


@in_virtual_time
async def test_the_last_response_has_the_bytes_of_the_spec():
    settings = {
        "plmn": "345-12",
        "emergency_numbers": ["110:police", "15:ambulance"],
        "liveness_timeout": 120,
        "ip": "6",
        "pcscf_attributes": [16389, 16390],
        "quirks": ["ip6-subnet", "stray-nonce", "nat-protocol-id", "last-proposal"],
    }
    async with world(epdg=settings) as w:
        assert await outcome(w, False) == "imei"
        init, last = w.epdg.sent()[0], auth_responses(w)[-1]
        assert init.notify(NotifyType.NAT_DETECTION_SOURCE_IP).protocol == 1
        assert init.need(Sa).proposals[0].number == last.need(Sa).proposals[0].number == 2
        assert last.find(Nonce)
        notifies = {each.encode().hex() for each in last.all(Notify)}
        assert notifies >= {"0000a098", "0000a05b", "0000a0ae43f507030111f0020251"}
        assert [(kind, value.hex()) for kind, value in last.need(Config).attributes] == [
            (15, "20010db800040000000000000000000040"),
            (10, "20010db8000300000000000000000053"),
            (16390, "20010db8000300000000000000000020"),
            (16390, "20010db8000300000000000000000021"),
            (24, "00000078"),
        ]


@pytest.mark.parametrize(
    ("settings", "ip", "count"),
    [
        ({}, "both", 4),
        ({"pcscf_attributes": []}, "both", 0),
        ({"quirks": "pcscf-ip6-only"}, "both", 0),
        ({"quirks": "pcscf-ip6-only"}, "6", 2),
    ],
)
@in_virtual_time
async def test_pcscfs(settings, ip, count):
    async with world(epdg=settings) as w:
        assert len((await (await w.phone(ip=ip)).run(Attach())).pcscf) == count


@pytest.mark.parametrize("where", ["auth", "informational"])
@in_virtual_time
async def test_device_identity_is_asked_for(where):
    async with world(epdg={"device_identity": where}) as w:
        await outcome(w, imei=IMEI)
        assert (w.epdg.tunnels[0].ue.imei == IMEI) == (where == "auth")
        await asyncio.sleep(1)
        assert w.epdg.tunnels[0].ue.imei == IMEI


@pytest.mark.parametrize("when", ["init", "auth"])
@in_virtual_time
async def test_redirect(when):
    first = {"redirect": "second", "redirect_in": when}
    async with world({"epdg": [first, {"name": "second", "dns": "none"}]}) as w:
        tunnel = await (await w.phone()).run(Attach())
        assert tunnel.epdg in w.lab.epdgs["second"].addresses
        assert len(auth_responses(w)) == (3 if when == "auth" else 0)


@pytest.mark.parametrize("exchange", [Exchange.IKE_SA_INIT, Exchange.IKE_AUTH])
@pytest.mark.parametrize(
    ("faults", "answers", "distinct"),
    [([], 2, 1), ("ignore-retransmission", 1, 1), ("vary-retransmission", 2, 2)],
)
@in_virtual_time
async def test_a_repeated_request(exchange, faults, answers, distinct):
    async with world(epdg={"faults": faults}) as w:
        requests, responses = [], []

        def repeat_the_first(datagram):
            floated = 4500 in (datagram.source.port, datagram.destination.port)
            header = parse_header(datagram.data[4 * floated :])
            if header.exchange == exchange and header.message_id <= 1:
                (responses if header.response else requests).append(datagram.data)
                if len(requests) == 1:
                    w.network.inject(datagram)

        w.network.taps.append(repeat_the_first)
        await outcome(w, epdg=w.epdg.address)
        w.network.taps.clear()
        assert (len(responses), len(set(responses))) == (answers, distinct)


@pytest.mark.parametrize(
    ("fault", "command"),
    [
        ("refuse-child-rekey", Rekey()),
        ("refuse-ike-rekey", Rekey(ike=True)),
        ("ignore-liveness", CheckLiveness()),
    ],
)
@in_virtual_time
async def test_a_fault_fails_only_its_procedure(fault, command):
    async with world(epdg={"faults": fault}) as w:
        phone = await w.phone(reattach=False)
        await phone.run(Attach())
        for other in (Rekey(), Rekey(ike=True), CheckLiveness()):
            if (type(other), other) != (type(command), command):
                await phone.run(other)
        with pytest.raises(EpdgError, match=r"NO_PROPOSAL_CHOSEN|did not answer"):
            await phone.run(command)


@pytest.mark.parametrize("sound", [True, False])
@in_virtual_time
async def test_traffic_and_delete(sound):
    async with world(epdg={"faults": [] if sound else ["drop-traffic", "ignore-delete"]}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        for host in (w.lab.host4, w.lab.host6):
            assert (await phone.run(Ping(host, 1))).received == sound
        assert await phone.run(Detach()) == sound
        await asyncio.sleep(0.1)
        assert len(w.epdg.tunnels) == (not sound)


@pytest.mark.parametrize(
    ("quirks", "expected"), [([], "imei"), ("ignore-single-fragment", "auth-silent")]
)
@in_virtual_time
async def test_a_request_sent_as_fragment_1_of_1(monkeypatch, quirks, expected):
    def as_one_fragment(message, cipher, next_iv, max_size):
        if message.header.response:
            return protect(message, cipher, next_iv, max_size)
        first, plaintext = encode_payloads(message.payloads)
        size = 8 + cipher.iv_size + len(plaintext) + 1 + cipher.icv_size
        clear = message.header.encode(53, size) + struct.pack("!BxHHH", first, size, 1, 1)
        return [cipher.seal(clear, next_iv(), plaintext + b"\0")]

    monkeypatch.setattr("epdg_client.ike.sa.ike_sa.protect", as_one_fragment)
    async with world(epdg={"quirks": quirks}) as w:
        assert await outcome(w, False, epdg=w.epdg.address) == expected


@in_virtual_time
async def test_damaged_copies_of_every_datagram_do_no_harm():
    async with world() as w:
        copies = []
        w.network.taps.append(copies.append)
        phone = await w.phone(epdg=w.epdg.address)
        await phone.run(Attach())
        await phone.run(Ping(w.lab.host4, 1))
        w.network.taps.clear()
        for source, destination, data, _ in copies:
            for at in range(0, len(data), 5) if destination.ip == w.epdg.address else ():
                flipped = data[:at] + bytes((data[at] ^ 0x81,)) + data[at + 1 :]
                for damaged in (flipped, data[:at]):
                    w.network.inject(Datagram(source._replace(port=9), destination, damaged))
        assert (await phone.run(Ping(w.lab.host4, 1))).received == 1
        assert w.epdg.dropped.keys() >= {"ike-malformed", "ike-forged"}
        await asyncio.sleep(61)
        assert (len(w.epdg.tunnels), w.epdg.half_open) == (1, 0)
