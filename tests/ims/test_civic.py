from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.config.call_values import parse_civic
from epdg_client.config.values import Location
from epdg_client.ims.location import Place, pidf_lo
from tests.ims.harness import Network

CA = "{urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr}"
GRABEN = (("country", "AT"), ("A3", "Wien"), ("RD", "Graben, Stiege 2"), ("HNO", "1"))


@pytest.mark.parametrize(
    "given",
    [
        "number=1,street=Graben, Stiege 2, City = Wien;country=at;",
        {"HNO": 1, "rd": "Graben,\nStiege 2", "a3": "Wien", "country": "AT"},
        [list(each) for each in GRABEN],
    ],
)
def test_the_fields_get_the_names_and_the_order_of_the_schema(given):
    assert parse_civic(given) == GRABEN


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("Graben 1, Wien", "FIELD=VALUE"),
        (5, "FIELD=VALUE"),
        ("city=Wien", "needs a country"),
        ("country=Austria", "two letters"),
        ("country=AT,stret=Graben", "the nearest is 'street'"),
        ("country=AT,RD=a,street=b", "RD twice"),
        ("country=AT,floor=", "1 to 200"),
        ("country=AT,floor=\x01", "control character"),
        ("country=AT,floor=\udcff", "UTF-8"),
    ],
)
def test_a_bad_address_is_explained(given, said):
    with pytest.raises(ValueError, match=said):
        parse_civic(given)


@given(
    st.lists(st.sampled_from([*"<>&\"'ß😀", "]]>", "</ca:NAM>", "&amp;"]), min_size=1, max_size=9)
)
def test_text_stays_text(parts):
    place = Place(civic=parse_civic({"country": "AT", "name": "".join(parts)}))
    address = ElementTree.fromstring(pidf_lo(place, 0, "pres:a", "no")).find(f".//{CA}civicAddress")
    assert [(each.tag, each.text) for each in address] == [
        *((f"{CA}country", "AT"), (f"{CA}NAM", "".join(parts)))
    ]


def test_each_form_has_a_tuple_of_its_own():
    root = ElementTree.fromstring(pidf_lo(Place(Location(48.2, 16.37), GRABEN), 0, "pres:a", "no"))
    forms = [(each.get("id"), each.find(".//{*}location-info")[0].tag) for each in root]
    assert forms == [("t1", f"{CA}civicAddress"), ("t2", "{http://www.opengis.net/gml}Point")]


@pytest.mark.parametrize("location", [None, Location(48.2, 16.37)])
def test_the_psap_learns_it(location):
    net = Network(civic=GRABEN, location=location)
    assert net.call().location_sent
    record = net.lab.calls[0]
    assert (record.civic, record.location, net.lab_ctx.dropped) == (dict(GRABEN), location, {})


def test_a_refusal_of_the_location_drops_the_address_too():
    result = Network({"refuse_location": True}, civic=GRABEN).call()
    assert (result.answered, result.location_sent) == (True, False)
