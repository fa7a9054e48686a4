"""What the PSAP makes of a PIDF-LO."""

from epdg_client.base.errors import MalformedError
from epdg_client.config.call_values import CIVIC_FIELDS
from epdg_client.config.values import Location
from epdg_client.ims.location import Place
from epdg_client.ims.sip.bodies import parse_xml


def read_pidf(body: bytes) -> Place:
    """Coordinates that are not on Earth are left out. Raises MalformedError."""
    root = parse_xml(body)
    fields = root.iterfind(".//civicAddress/*")
    civic = tuple((each.tag, each.text or "") for each in fields if each.tag in CIVIC_FIELDS)
    if civic and root.find(".//pos") is None:
        return Place(None, civic)
    try:
        latitude, longitude, *altitude = map(float, root.findtext(".//pos", "").split()[:3])
        radius = root.findtext(".//radius")
        found = Location(latitude, longitude, float(radius) if radius else None, *altitude)
    except ValueError as error:
        raise MalformedError(f"the location has no coordinates: {error}") from None
    sound = abs(latitude) <= 90 and abs(longitude) <= 180 and 0 <= (found.radius or 0) < 1e8
    return Place(found if sound and abs(found.altitude or 0) < 1e8 else None, civic or None)
