"""What --ca and --server-name make of an ePDG with an unusual certificate."""

import contextlib

import pytest

from epdg_client.config.place import TrustOptions
from epdg_client.config.stored import restore_settings
from epdg_client.lab.epdg import pki
from epdg_client.ue.commands import Attach, Configure
from tests.crypto import chains as c
from tests.harness import in_virtual_time, world
from tests.ue.wire import fails

KEY, OTHER_KEY = c.key("p256", 1), c.key("p256", 2)
CODE_SIGNING = c.extension(37, c.seq(c.oid("1.3.6.1.5.5.7.3.3")))
NAME = "gw.example.org"


def own(*extensions, key=KEY, names=(NAME,), dates=(b"000101000000Z", b"491231000000Z")):
    """A certificate from a CA that the phone does not know."""
    names = [c.extension(17, c.seq(c.der(0x82, each.encode()))) for each in names]
    issuer = c.name("CA"), c.key("p256", 0)
    return c.certificate(c.name(NAME), key, *issuer, [*names, *extensions], dates=dates)


@pytest.fixture
def attach(monkeypatch):
    """Attach to an ePDG that signs with KEY and sends `sent`. Expect the error `code`, if any."""

    @in_virtual_time
    async def run(sent, pins, code=None, server_name=NAME, **stored):
        monkeypatch.setattr(pki, "credentials", lambda *_, **__: pki.Credentials(KEY, sent))
        async with world() as w:
            phone = await w.phone(server_name=server_name)
            await phone.run(Configure(phone.settings.changed(ca=tuple(pins), **stored)))
            with fails(code) if code else contextlib.nullcontext():
                assert (await phone.run(Attach())).trust == "certificate"

    return run


def test_with_no_cert_payload_a_pinned_certificate_serves(attach):
    expired = own(dates=c.DATES["expired"][:1] * 2)
    attach([], [own(key=OTHER_KEY), expired, own()])
    attach([], [own(key=OTHER_KEY)], "no-certificate")
    attach([], [expired], "certificate-expired")
    attach([], [own(names=["other.example"])], "wrong-name")
    attach([], [own(CODE_SIGNING)], "certificate-invalid")


def test_a_wildcard_serves_only_as_itself(attach):
    chain = [own(names=["*.example.org"])]
    attach(chain, chain, server_name="*.Example.org")
    attach(chain, chain, "wrong-name")


def test_the_common_name_serves_only_if_given_and_alone(attach):
    chain, named = [own(names=[])], [own(names=["other.example"])]
    attach(chain, chain)
    attach(named, named, "wrong-name")
    attach(chain, chain, "wrong-name", common_name=TrustOptions().selected_as(NAME).common_name)


def test_a_recording_of_the_first_release_keeps_its_verdict(attach):
    old = restore_settings({}).trust._asdict()
    old = {name: old[name] for name in ("common_name", "unsent_pins", "any_key_purpose")}
    coding, plain = [own(CODE_SIGNING)], [own(names=[])]
    attach(coding, coding, **old)
    attach(plain, plain, "wrong-name", **old)
    attach([], [own()], "no-certificate", **old)


def test_any_pinned_certificate_of_the_key_may_serve(attach):
    """A renewal that has not begun, or one for another name, may be in the same file."""
    later = (b"480101000000Z", b"20600101000000Z")
    attach([], [own(dates=later), own()])
    attach([], [own(names=["other.example"], dates=(b"000101000000Z", later[1])), own()])
