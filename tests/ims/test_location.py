"""From --location to the PIDF-LO that the PSAP gets."""

from xml.etree import ElementTree

import pytest

from epdg_client.config.values import parse_location
from epdg_client.ims.sip.bodies import PIDF, find_body
from tests.ims.harness import Network

GEOPRIV = "urn:ietf:params:xml:ns:pidf:geopriv10"


def sent(text, **settings):
    net = Network(imsi=None, location=parse_location(text), **settings)
    net.call()
    assert net.lab.calls[0].location == parse_location(text)
    return ElementTree.fromstring(find_body(net.sent("INVITE")[0].message, PIDF))


@pytest.mark.parametrize(
    ("uri", "tag", "system", "texts"),
    [  # RFC 5870 7.1 to 7.4.
        ("geo:48.2,16.37", "gml}Point", 4326, ["48.2 16.37"]),
        ("geo:48.2,16.37,183", "gml}Point", 4979, ["48.2 16.37 183"]),
        ("geo:48.2,16.37;u=40", "pidflo/1.0}Circle", 4326, ["48.2 16.37", "40"]),
        ("geo:48.2,16.37,0;u=40", "pidflo/1.0}Sphere", 4979, ["48.2 16.37 0", "40"]),
    ],
)
def test_the_shape_of_a_geo_uri(uri, tag, system, texts):
    (shape,) = sent(uri).find(f".//{{{GEOPRIV}}}location-info")
    assert shape.tag == "{http://www.opengis.net/" + tag
    assert shape.get("srsName") == f"urn:ogc:def:crs:EPSG::{system}"
    assert [child.text for child in shape] == texts


@pytest.mark.parametrize(("rule", "text"), [(None, "false"), ("yes", "true"), ("omit", None)])
def test_retransmission_allowed(rule, text):
    root = sent("1,2", **({"retransmission_allowed": rule} if rule else {}))
    rules = root.find(f".//{{{GEOPRIV}}}usage-rules")
    assert rules.findtext(f"{{{GEOPRIV}:basicPolicy}}retransmission-allowed") == text
