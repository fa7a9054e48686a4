"""Which security algorithms and ports the phone offers, and what it makes of the choice."""

import pytest

from epdg_client.base.errors import InputError
from epdg_client.config.load import load_settings
from tests.ims.harness import IMSI, Network, Scripted
from tests.ims.test_registration import challenge

PORTS = "spi-c=11;spi-s=12;port-c=5101;port-s=5100"
MD5 = f"ipsec-3gpp;q=0.9;alg=hmac-md5-96;ealg=aes-cbc;{PORTS}"
SHA = f"ipsec-3gpp;q=0.1;alg=hmac-sha-1-96;ealg=null;{PORTS}"


def offered(register):
    return [";".join(each.split(";")[1:3]) for each in register.values("Security-Client")]


def first_register(**settings):
    net = Scripted(IMSI, **settings)
    net.dial()
    return net, net.expect("REGISTER")


def test_md5_is_offered_neither_first_nor_last():
    entries = offered(first_register()[1])
    assert entries[0] == "alg=hmac-sha-1-96;ealg=aes-cbc"
    assert entries[-1] == "alg=hmac-sha-1-96;ealg=null"
    assert {"alg=hmac-md5-96;ealg=aes-cbc", "alg=hmac-md5-96;ealg=null"} < set(entries)


@pytest.mark.parametrize("algorithm", ["md5-null", "md5-aes-cbc", "null"])
def test_only_md5_draws_a_warning(algorithm):
    net = Network({"sec_algorithm": algorithm})
    assert net.call().security == algorithm
    assert ("HMAC-MD5, which is weak" in net.notes()) == (algorithm != "null")


def test_md5_is_withdrawn_from_a_pcscf_that_prefers_it_to_something_better():
    net, register = first_register()
    net.reply(register, 401, challenge(net), ("Security-Server", f"{MD5}, {SHA}"))
    assert "md5" not in net.expect("REGISTER").get("Security-Client")


def test_the_option_sets_the_list_and_nothing_else_is_taken():
    net, register = first_register(sec_algorithm=("null", "aes-gcm"))
    assert offered(register) == ["alg=hmac-sha-1-96;ealg=null", "alg=null;ealg=aes-gcm"]
    net.reply(register, 401, challenge(net), ("Security-Server", MD5))
    assert "anonymous" in net.expect("INVITE").get("From")
    assert "--sec-algorithm" in net.notes()


def test_silence_on_the_association_is_told_from_silence_before_it():
    net, register = first_register()
    net.reply(register, 401, challenge(net), ("Security-Server", SHA))
    net.expect("INVITE", within=11)
    assert "silence began with the security association" in net.notes()
    assert "than null: offer only one, with --sec-algorithm" in net.notes()
    net = Network({"registration": "silent"})
    assert net.call().registration == "timeout" and "--sec-algorithm" not in net.notes()


@pytest.mark.parametrize(
    ("settings", "ports"),
    [({}, [5060]), ({"sip_port": 5080}, [5080]), ({"sip_port": "random"}, range(61001, 65536))],
)
def test_the_first_port(settings, ports):
    net, register = first_register(**settings)
    assert register.via.port == net.phone.port and register.via.port in ports


def test_the_options_as_users_write_them():
    given = {"imei": "490154203237518", "sec_algorithm": ["NULL, aes_cbc", "null"]}
    manner = load_settings(given | {"sip_port": "Random"}).settings.ims_manner
    assert (manner.sec_algorithm, manner.sip_port) == (("null", "aes-cbc"), "random")
    for bad in {"sec_algorithm": "md5"}, {"sec_algorithm": ""}, {"sip_port": 0}:
        with pytest.raises(InputError, match="it must be"):
            load_settings(given | bad)


@pytest.mark.parametrize("port", [5060, 5080])
def test_each_unprotected_offer_from_port_5060_has_a_contact_of_its_own(port):
    net, register = first_register(sip_port=port)
    net.reply(register, 401, challenge(net), ("Security-Server", f"{MD5}, {SHA}"))
    contacts = {each.addresses("Contact")[0].uri for each in (register, net.expect("REGISTER"))}
    assert [";rinstance=" in each for each in contacts] == ([True] * 2 if port == 5060 else [False])


@pytest.mark.parametrize(("is_3gpp", "below"), [(False, "the tunnel"), (True, "the 3GPP access")])
def test_without_the_agreement_the_warning_names_what_is_left(is_3gpp, below):
    net = Network({"sec_agree": False})
    net.client.set_access(is_3gpp=is_3gpp)
    net.call()
    assert f"protected only by {below}" in net.notes()
