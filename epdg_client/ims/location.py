"""The caller's location as PIDF-LO (RFC 4119, RFC 5139, RFC 5491)."""

from datetime import UTC, datetime
from html import escape
from typing import NamedTuple

from epdg_client.base.text import printable
from epdg_client.config.call_values import Civic
from epdg_client.config.place import Whereabouts
from epdg_client.config.values import Location

_METRES = 'uom="urn:ogc:def:uom:EPSG::9001"'
_POLICY = 'xmlns:gbp="urn:ietf:params:xml:ns:pidf:geopriv10:basicPolicy"'
_CIVIC = 'xmlns:ca="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr"'


class Place(NamedTuple):
    """One place, in either form or both."""

    geodetic: Location | None = None
    civic: Civic | None = None


def place_of(whereabouts: Whereabouts) -> Place | None:
    place = Place(whereabouts.location, whereabouts.civic)
    return place if any(place) else None


def pidf_lo(place: Place, unix_time: float, entity: str, retransmission: str) -> bytes:
    """`entity` is the caller's pres: URI.

    Each form has its own tuple, and a reader prefers the first (RFC 5491 3, rules 2 and 8).
    """
    forms = [_civic_address(place.civic)] if place.civic else []
    forms += [_shape(place.geodetic)] if place.geodetic else []
    rules = "<gp:usage-rules/>"
    if retransmission != "omit":  # The text of RFC 4119 has "no", but its schema a boolean.
        rules = (
            f"<gp:usage-rules><gbp:retransmission-allowed {_POLICY}>"
            f"{str(retransmission == 'yes').lower()}</gbp:retransmission-allowed></gp:usage-rules>"
        )
    tuples = (
        f'<tuple id="t{n}"><status><gp:geopriv><gp:location-info>{form}</gp:location-info>\r\n'
        f"{rules}<gp:method>Manual</gp:method></gp:geopriv></status>"
        f"<timestamp>{datetime.fromtimestamp(unix_time, UTC):%Y-%m-%dT%H:%M:%SZ}</timestamp>"
        "</tuple>"
        for n, form in enumerate(forms, 1)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\r\n'
        '<presence xmlns="urn:ietf:params:xml:ns:pidf"'
        ' xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml"'
        f' entity="{escape(printable(entity))}">\r\n{"".join(tuples)}</presence>\r\n'
    ).encode()


def _civic_address(civic: Civic) -> str:
    fields = (f"<ca:{name}>{escape(text, quote=False)}</ca:{name}>" for name, text in civic)
    return f"<ca:civicAddress {_CIVIC}>{''.join(fields)}</ca:civicAddress>"


def _shape(location: Location) -> str:
    """Return a Point, Circle or Sphere (RFC 5870 7)."""
    numbers, kind, system = [location.latitude, location.longitude], "Circle", 4326
    if location.altitude is not None:
        numbers, kind, system = [*numbers, location.altitude], "Sphere", 4979
    wgs84 = f'srsName="urn:ogc:def:crs:EPSG::{system}"'
    position = f"<gml:pos>{' '.join(map(_decimal, numbers))}</gml:pos>"
    if location.radius is None:
        return f"<gml:Point {wgs84}>{position}</gml:Point>"
    return (
        f'<gs:{kind} xmlns:gs="http://www.opengis.net/pidflo/1.0" {wgs84}>{position}'
        f"<gs:radius {_METRES}>{_decimal(location.radius)}</gs:radius></gs:{kind}>"
    )


def _decimal(number: float) -> str:
    """Write it with no exponent, to about a centimetre of latitude."""
    return f"{number:z.7f}".rstrip("0").rstrip(".")
