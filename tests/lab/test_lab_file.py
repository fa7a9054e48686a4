import dataclasses
import math
import re
import typing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import InputError
from epdg_client.base.identities import EmergencyNumber, Plmn
from epdg_client.lab import spec as specs
from epdg_client.lab.core.aka_server import AkaBehaviour
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.lab.network.impairment import Impairment
from epdg_client.lab.spec_file import parse_lab_spec, read_lab_spec

SAMPLE = Path(__file__).with_name("lab-v1.toml")
MANUAL = Path(__file__).parents[2] / "docs" / "lab.md"
TABLES = {
    specs.EpdgSpec: lambda keys: {"epdg": [keys]},
    specs.Refusal: lambda keys: {"epdg": [{"refuse": [{"notify": 9000} | keys]}]},
    AkaBehaviour: lambda keys: {"epdg": [{"aka": keys}]},
    specs.SubscriberSpec: lambda keys: {"subscriber": [keys]},
    specs.CountrySpec: lambda keys: {"country": [{"mcc": "002"} | keys]},
    specs.DnsSpec: lambda keys: {"dns": keys},
    Impairment: lambda keys: {"network": keys},
}
KEYS = [(cls, field.name) for cls in TABLES for field in dataclasses.fields(cls)]
KEYS.remove((specs.EpdgSpec, "manner"))  # Only a capture gives it.


def test_version_1_is_read():
    spec = read_lab_spec(SAMPLE)
    home, visited = spec.epdgs
    assert home.refuse == (specs.Refusal(10500, "last", True, 300, b"\1\2", 1, "normal"),)
    assert home.emergency_numbers == (EmergencyNumber("110", 1), EmergencyNumber("118", 6))
    assert (home.pool4.first, home.pool4.size, home.pool6.size) == (0x0A070001, 254, 256)
    assert (home.aka.identity_rounds, home.liveness, home.signature) == (2, 90.5, "pss")
    assert visited.refuse == (specs.Refusal(11005, 1, True, None, b"", math.inf, "any"),)
    assert spec.subscribers[0].k == bytes(range(16))
    assert (spec.subscribers[1].status, spec.subscribers[1].notify) == ("barred", 11011)
    assert spec.countries == (specs.CountrySpec("002", (Plmn("002", "02"),)),)
    assert (spec.network, spec.network_seed) == (Impairment(0.02, 0.005, mtu=1400), 7)
    assert spec.ims.registration == "accept"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    copy = tmp_path / "lab.toml"
    copy.write_text(SAMPLE.read_text(), encoding, newline="\r\n")
    assert read_lab_spec(copy) == read_lab_spec(SAMPLE)


def test_an_empty_file_is_not_taken_for_the_default_lab(tmp_path):
    (tmp_path / "lab.toml").touch()
    with pytest.raises(InputError, match="holds no setting"):
        read_lab_spec(tmp_path / "lab.toml")


def test_empty_tables_give_the_default_lab():
    empty = {"version": 1, "epdg": [{}], "dns": {}, "ims": {}, "network": {}}
    assert parse_lab_spec(empty) == parse_lab_spec({})


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"epdgs": []}, "nearest known key is 'epdg'"),
        ({"epdg": [{"regulaton": "all"}]}, "nearest known key is 'regulation'"),
        ({"epdg": [{"refuses": 1}]}, "nearest known key is 'refuse'"),
        ({"epdg": [{"aka": {"pseudonym": True}}]}, "nearest known key is 'pseudonyms'"),
        ({"network": {"lose": 0.1}}, "nearest known key is 'loss'"),
        ({"epdg": [{"refuse": "IMEI_NOT_ACEPTED"}]}, "nearest is IMEI_NOT_ACCEPTED"),
        ({"epdg": [{"refuse": {"notify": 14, "round": 0, "only": "imei"}}]}, "does not show who"),
        ({"epdg": [{"name": "a"}, {"name": "a"}]}, "a is given twice"),
        ({"epdg": [{"addresses": "::1"}, {"addresses": "0::1"}]}, "::1 is given twice"),
        ({"epdg": [{"addresses": "0.0.0.0"}]}, "one address"),
        ({"epdg": [{"redirect": "nobody"}]}, "one of epdg1"),
        ({"epdg": [{"signature": "pss"}]}, "RSA"),
        ({"epdg": [{"pool4": "203.0.113.0/24"}]}, "overlaps"),
        ({"epdg": [{"pool6": "2001:db8:9::/96"}]}, "/64 or larger"),
        ({"epdg": [{"emergency_numbers": ["1" * 20] * 5}]}, "do not fit"),
        ({"subscriber": [{"imsi": "999999", "count": 2}]}, "too many digits"),
        ({"country": [{"mcc": 2}]}, "in quotes"),
        ({"dns": {"hosts": {"a": {"example": "::1"}}}}, "quoted names"),
        ({"network": {"loss": 20}}, "from 0 to 1"),
        ({"ims": {"ring_time": -1}}, "from 0 to"),
        ({"version": 2}, "Upgrade"),
    ],
)
def test_a_mistake_is_named(tables, said):
    with pytest.raises(InputError, match=re.escape(said)):
        parse_lab_spec(tables)


SCALARS = st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=8), st.dates())
VALUES = SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(st.text(max_size=4), SCALARS)


@given(st.sampled_from(KEYS), VALUES)
def test_any_value_is_taken_or_refused_in_words(key, value):
    cls, name = key
    try:
        assert isinstance(parse_lab_spec(TABLES[cls]({name: value})), specs.LabSpec)
    except InputError as error:
        assert error.message.endswith(".")


def test_the_manual_and_the_sample_name_every_setting():
    manual, sample = MANUAL.read_text(), SAMPLE.read_text()
    names = [name for _, name in KEYS]
    later = [
        "handsets",
        "methods",
        "ignore_auts",
        "any_res",
        "burst",
    ]  # Than the sample, which is never edited.
    assert [name for name in names if not re.search(rf"\b{name}( =|\])", sample)] == later
    names += [field.name for field in dataclasses.fields(ImsBehaviour)]
    words = [*names, *typing.get_args(specs.Fault), *typing.get_args(specs.Quirk)]
    assert [word for word in words if f"`{word}`" not in manual] == []
