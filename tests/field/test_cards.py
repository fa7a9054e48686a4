"""The field cases of docs/lab.md that concern the card and EAP-AKA."""

import pytest

from epdg_client.base.errors import InputError
from epdg_client.ue.commands import Attach
from tests.devices.cards.emulator import Emulator
from tests.devices.cards.modem import PtyModem
from tests.field.words import aka_attributes, eap_packets, eap_responses, refused, shown
from tests.harness import in_virtual_time, world
from tests.ue.wire import first_requests

NAI = b"0001010000000001@sos.nai.epc.mnc001.mcc001.3gppnetwork.org"
NO_SOFTWARE_USIM = dict.fromkeys(("imsi", "k", "opc", "plmn"))


@in_virtual_time
async def test_06_a_plain_identity_request():
    async with world(epdg={"aka": {"eap_identity": True}}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        request, response = eap_packets(w.epdg.sent())[0], eap_responses(w)[0]
        assert request[4:] == b"\1"
        assert response == bytes((2, request[1], 0, 5 + len(NAI), 1)) + NAI
        assert "Identity" in shown(w, phone)


@in_virtual_time
async def test_07_three_identity_requests():
    """With a pseudonym in IDi, the keys match only if they come from the last identity."""
    async with world(epdg={"aka": {"identity_rounds": 3, "pseudonyms": True}}) as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        w.epdg.messages.clear()
        w.events.clear()
        await phone.run(Attach("internet"))
        asked = [list(aka_attributes(each)) for each in eap_packets(w.epdg.sent())[:3]]
        assert asked == [[13], [17], [10]]
        given = [aka_attributes(each)[14][2:].rstrip(b"\0") for each in eap_responses(w)[:3]]
        assert given[0] == given[1] == first_requests(w.epdg)[0].payloads[0].data != given[2]
        assert given[2] == NAI.replace(b"sos.", b"")
        assert shown(w, phone).count("AKA-Identity") == 6


@pytest.mark.parametrize("card", ["software", "modem"])
@in_virtual_time
async def test_10_the_sqn_is_ahead(card):
    with PtyModem(Emulator(sqn=5000)) as modem:
        options = {"sqn": 5000} if card == "software" else NO_SOFTWARE_USIM | {"sim": modem.spec}
        async with world() as w:
            phone = await w.phone(**options)
            await phone.run(Attach())
            failure, answer = eap_responses(w)
            assert (failure[5], len(aka_attributes(failure)[4]), answer[5]) == (4, 14, 1)
            assert "Synchronization-Failure" in shown(w, phone)


@in_virtual_time
async def test_10_the_network_never_catches_up():
    async with world(epdg={"aka": {"endless_resync": True}}) as w:
        words = await refused(await w.phone(sqn=5000), "sim-resync-failed")
        assert "sequence number is ahead" in words
        assert [each[5] for each in eap_responses(w)].count(4) == 2


@pytest.mark.parametrize(("length", "label"), [(2, "mnc001"), (3, "mnc010")])
@in_virtual_time
async def test_11_the_card_gives_the_length_of_the_mnc(length, label):
    with PtyModem(Emulator({0x6FAD: f"0000000{length}"})) as modem:
        async with world({"epdg": [{"plmn": "001-01"}, {"plmn": "001-010"}]}) as w:
            phone = await w.phone(**NO_SOFTWARE_USIM, sim=modem.spec)
            tunnel = await phone.run(Attach())
            epdg = w.lab.epdgs[f"epdg{length - 1}"]
            assert f".{label}.".encode() in first_requests(epdg)[0].payloads[0].data
            assert f".{label}." in tunnel.name


@in_virtual_time
async def test_11_the_wrong_mnc_resolves_to_loopback():
    lab = {
        "epdg": [{"plmn": "001-010"}],
        "dns": {"hosts": {"sos.epdg.epc.mnc001.mcc001.pub.3gppnetwork.org": ["127.0.0.1"]}},
    }
    async with world(lab) as w:
        words = await refused(await w.phone(plmn=None), "epdg-silent")  # The MCC says 2 digits.
        assert "loopback address 127.0.0.1" in words
        assert "2 or 3 digits" in words
        assert "--ike" not in words
        await (await w.phone(plmn="001-010")).run(Attach())
        assert b".mnc010." in first_requests(w.epdg)[0].payloads[0].data


@pytest.mark.parametrize("key", ["k", "opc"])
@in_virtual_time
async def test_14_a_wrong_key(key):
    async with world() as w:
        words = await refused(await w.phone(**{key: "11" * 16}), "sim-key-mismatch")
        assert "K or OPc does not match" in words
        assert [each[2:].hex() for each in eap_responses(w)] == ["000817020000"]


@in_virtual_time
async def test_18_odd_attributes():
    async with world(epdg={"aka": {"odd_attributes": True}}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        kinds = list(aka_attributes(eap_packets(w.epdg.sent())[0]))
        assert [kind for kind in kinds if kind < 128] == [11, 2, 1]
        assert max(kinds) > 135
        assert "by EAP-AKA" in shown(w, phone)
        w.epdg.change(aka={"odd_attributes": True, "corrupt_mac": True})
        assert "wrong AT_MAC" in await refused(await w.phone(), "eap-bad-mac")


@pytest.mark.parametrize("length", [4, 5, 7, 8, 13, 16])
@in_virtual_time
async def test_19_the_length_of_res(length):
    async with world({"subscriber": [{"res_length": length}]}) as w:
        await (await w.phone(res_length=length)).run(Attach())
        body = aka_attributes(eap_responses(w)[0])[3]
        assert int.from_bytes(body[:2]) == 8 * length
        assert body[2 + length :] == bytes(-length % 4)


@in_virtual_time
async def test_19_another_length_than_the_networks():
    async with world(epdg={"aka": {"res_length": 16}}) as w:
        words = await refused(await w.phone(), "eap-refused")
        assert "--res-length" in words
        assert "knows this IMSI" not in words
        for length in (3, 17):
            with pytest.raises(InputError, match="--res-length"):
                w.settings(res_length=length)
