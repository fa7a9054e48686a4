"""Each limit of the IKE layer, at its value and one past it."""

import pytest

from epdg_client.ike.sa import ike_sa as sa
from epdg_client.ike.wire.message import encode_payloads
from epdg_client.ike.wire.payloads import VendorId
from epdg_client.lab.epdg.authentication import Handshake
from epdg_client.ue.commands import Attach
from tests.field.words import refused
from tests.harness import in_virtual_time, world

IP4 = {"outer_ip": "4"}


def first_response(monkeypatch, size=0, payloads=0, fragments=0):
    """Bring the ePDG's first IKE_AUTH response to so many octets, payloads or fragments."""

    def protect(message, cipher, next_iv, room, usual=sa.protect):
        if message.header[2:] != (35, False, True, 1):
            return usual(message, cipher, next_iv, room)
        padded = [*message.payloads, *[VendorId(b"")] * (payloads - len(message.payloads))]
        if total := size or 64 * fragments:
            padded.append(VendorId(bytes(total - len(encode_payloads(padded)[1]) - 4)))
        room = 61 + 64 if fragments else room  # Headers, IV, pad length and ICV take 61.
        datagrams = usual(message._replace(payloads=padded), cipher, next_iv, room)
        assert fragments in (0, len(datagrams))
        return datagrams

    monkeypatch.setattr(sa, "protect", protect)


@pytest.mark.parametrize(
    ("what", "limit", "words"),
    [
        ("size", 65535, "more than 65535 octets"),
        ("fragments", 128, "more than 128 fragments"),
        ("payloads", 128, "more than 128 payloads"),
    ],
)
@in_virtual_time
async def test_a_message(what, limit, words, monkeypatch):
    async with world(epdg=IP4) as w:
        first_response(monkeypatch, **{what: limit})
        assert await (await w.phone()).run(Attach())
        monkeypatch.undo()
        first_response(monkeypatch, **{what: limit + 1})
        phone = await w.phone()
        assert words in await refused(phone, "bad-response")
        assert phone.result()["dropped"]


@pytest.mark.parametrize("rounds", [20, 21])
@in_virtual_time
async def test_ike_auth_rounds(rounds, monkeypatch):
    def stall(self, request, usual=Handshake._admit_by_imei):
        more = request.header.message_id < rounds - 1
        return self._ask_for_imei() if more else usual(self, request)

    monkeypatch.setattr(Handshake, "_admit_by_imei", stall)
    async with world() as w:
        phone = await w.phone(card=False)
        if rounds == 20:
            await phone.run(Attach())
        else:
            assert "20th, with no end in sight" in await refused(phone, "bad-response")
        assert len(w.epdg.received(35)) == 20


@in_virtual_time
async def test_certificates():
    async with world(epdg={"intermediates": 15}) as w:
        assert (await (await w.phone()).run(Attach())).trust == "certificate"
        w.epdg.change(intermediates=16)
        words = await refused(await w.phone(), "certificate-invalid")
        assert "17 certificates" in words
        assert "first 16" in words


@pytest.mark.parametrize("where", ["init", "auth"])
@pytest.mark.parametrize("redirects", [5, 6])
@in_virtual_time
async def test_redirects(redirects, where):
    chain = [{"redirect": f"epdg{n + 2}", "redirect_in": where} for n in range(redirects)]
    tables = [IP4 | {"dns": "none"} | table for table in (*chain, {})]
    async with world({"epdg": tables}, epdg={"dns": "sos"}) as w:
        phone, last = await w.phone(), w.lab.epdgs[f"epdg{redirects + 1}"]
        if redirects == 5:
            assert (await phone.run(Attach())).epdg == last.address
        else:
            assert "more than 5 times" in await refused(phone, "too-many-redirects")
            assert last.datagrams == 0
