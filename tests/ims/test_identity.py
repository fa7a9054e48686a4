"""An IMS identity that does not come from the IMSI."""

import pytest

from epdg_client.base.identities import Plmn
from epdg_client.config import values
from epdg_client.ims.identity import ims_identity
from epdg_client.sim.usim import Isim
from tests.ims.harness import IMSI, Network, Scripted

DERIVED = "ims.mnc001.mcc001.3gppnetwork.org"


@pytest.mark.parametrize(
    ("given", "domain", "impi", "impu"),
    [
        ({}, DERIVED, f"{IMSI}@{DERIVED}", f"sip:{IMSI}@{DERIVED}"),
        ({"ims_domain": "a.test"}, "a.test", f"{IMSI}@a.test", f"sip:{IMSI}@a.test"),
        ({"impi": "ann@a.test"}, "a.test", "ann@a.test", "sip:ann@a.test"),
        ({"impi": "ann", "ims_domain": "a.test"}, "a.test", "ann", "sip:ann@a.test"),
        (
            {"ims_domain": "a.test", "impi": "ann@b.test", "impu": "sip:+1@c.test"},
            *("a.test", "ann@b.test", "sip:+1@c.test"),
        ),
    ],
)
def test_what_is_not_given_is_derived(given, domain, impi, impu):
    net = Scripted(IMSI, **given)
    net.dial()
    register = net.expect("REGISTER")
    assert (register.uri, register.get("To")) == (f"sip:{domain}", f"<{impu}>")
    assert register.get("From").startswith(f"<{impu}>;tag=")
    assert f'username="{impi}", realm="{domain}"' in register.get("Authorization")


@pytest.mark.parametrize(
    ("isim", "given", "identity"),
    [
        (("a@b", "c", "sip:d@e"), {}, ("c", "a@b", "sip:d@e", False)),
        (("a@b", "c", "sip:d@e"), {"domain": "x", "impi": "y"}, ("x", "y", "sip:d@e", False)),
        (("a@b", "c", "sip:d@e"), {"impu": "sip:x@y"}, ("c", "a@b", "sip:x@y", False)),
        (("a@b", "c", f"sip:{IMSI}@e"), {}, ("c", "a@b", f"sip:{IMSI}@e", True)),
        (("a@b",), {}, ("b", "a@b", "sip:a@b", True)),
    ],
)
def test_the_isim_ranks_between_what_is_given_and_what_is_derived(isim, given, identity):
    assert ims_identity(IMSI, Plmn("001", "01"), **given, isim=Isim(*isim)) == (*identity, True)


def test_a_given_public_identity_is_not_temporary_so_the_call_may_use_it():
    net = Scripted(IMSI, impu="sip:ann@a.test")
    net.dial()
    net.reply(net.expect("REGISTER"), 200, ("P-Associated-URI", "<sip:ann@a.test>, <tel:+1>"))
    assert net.expect("INVITE").lines("P-Preferred-Identity") == ["<sip:ann@a.test>", "<tel:+1>"]


def test_a_network_with_its_own_domain_registers_only_a_phone_that_knows_it():
    assert Network({"domain": "a.test"}).call().registration == "refused"
    result = Network({"domain": "a.test"}, ims_domain="a.test", impu="sip:+1@a.test").call()
    assert (result.mode, result.answered) == ("registered", True)


@pytest.mark.parametrize("text", ["", "sip:a@b", "a b@c", 'a"@b', "a@b@c", "a@b\r\nX: y", "ä@b"])
def test_a_bad_private_identity_is_refused(text):
    with pytest.raises(ValueError, match="must be like"):
        values.parse_impi(text)


@pytest.mark.parametrize(
    "text", ["", "a@b", "tel:+1", "sip:b", "<sip:a@b>", "sip:a@b>;x", "sip:a@"]
)
def test_a_bad_public_identity_is_refused(text):
    with pytest.raises(ValueError, match="must be a SIP URI"):
        values.parse_impu(text)
