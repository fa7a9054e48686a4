"""The caller's location as PIDF-LO (RFC 4119, RFC 5491)."""

from datetime import UTC, datetime
from html import escape

from epdg_client.base.text import printable
from epdg_client.config.values import Location

_METRES = 'uom="urn:ogc:def:uom:EPSG::9001"'
_POLICY = 'xmlns:gbp="urn:ietf:params:xml:ns:pidf:geopriv10:basicPolicy"'


def pidf_lo(location: Location, unix_time: float, entity: str, retransmission: str) -> bytes:
    """Return a Point, Circle or Sphere (RFC 5870 7). `entity` is the caller's pres: URI."""
    numbers, kind, system = [location.latitude, location.longitude], "Circle", 4326
    if location.altitude is not None:
        numbers, kind, system = [*numbers, location.altitude], "Sphere", 4979
    wgs84 = f'srsName="urn:ogc:def:crs:EPSG::{system}"'
    position = f"<gml:pos>{' '.join(map(_decimal, numbers))}</gml:pos>"
    if location.radius is None:
        shape = f"<gml:Point {wgs84}>{position}</gml:Point>"
    else:
        shape = (
            f'<gs:{kind} xmlns:gs="http://www.opengis.net/pidflo/1.0" {wgs84}>{position}'
            f"<gs:radius {_METRES}>{_decimal(location.radius)}</gs:radius></gs:{kind}>"
        )
    rules = "<gp:usage-rules/>"
    if retransmission != "omit":  # The text of RFC 4119 has "no", but its schema a boolean.
        rules = (
            f"<gp:usage-rules><gbp:retransmission-allowed {_POLICY}>"
            f"{str(retransmission == 'yes').lower()}</gbp:retransmission-allowed></gp:usage-rules>"
        )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\r\n'
        '<presence xmlns="urn:ietf:params:xml:ns:pidf"'
        ' xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml"'
        f' entity="{escape(printable(entity))}">\r\n'
        f'<tuple id="t1"><status><gp:geopriv><gp:location-info>{shape}</gp:location-info>\r\n'
        f"{rules}<gp:method>Manual</gp:method></gp:geopriv></status>"
        f"<timestamp>{datetime.fromtimestamp(unix_time, UTC):%Y-%m-%dT%H:%M:%SZ}</timestamp>"
        "</tuple></presence>\r\n"
    ).encode()


def _decimal(number: float) -> str:
    """Write it with no exponent, to about a centimetre of latitude."""
    return f"{number:z.7f}".rstrip("0").rstrip(".")
