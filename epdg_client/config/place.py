"""Where the phone is: its country and networks, whom it trusts there, and what it tells the IMS."""

from functools import partial
from typing import Annotated, NamedTuple

from epdg_client.base.identities import Plmn, SelectionEntry
from epdg_client.base.net import Endpoint
from epdg_client.config import values as v
from epdg_client.config.call_values import Civic, parse_civic
from epdg_client.config.options import Option, flag, integer, many, stored


def _parse_server_name(value: object) -> str:
    """A certificate's wildcard is a name like any other."""
    if isinstance(value, str) and value.startswith("*."):
        return "*." + v.parse_name(value[2:])
    return v.parse_host(value)


# fmt: off
class SelectionOptions(NamedTuple):
    country: Annotated[str | None, Option("MCC|unknown", v.parse_country,
        "Where the phone is. Default: the country of --vplmn, else of --plmn.")] = None
    vplmn: Annotated[Plmn | None, Option("MCC-MNC", v.parse_plmn,
        "The visited PLMN that it is attached to over 3GPP access.")] = None
    tac: Annotated[int | None, Option("N", v.parse_field,
        "Its tracking area code, as 2849 or 0x0b21.")] = None
    tac_5gs: Annotated[int | None, Option("N", partial(v.parse_field, bits=24),
        "Its 5GS tracking area code.")] = None
    lac: Annotated[int | None, Option("N", v.parse_field, "Its location area code.")] = None
    epdg: Annotated[tuple[str, ...], many("NAME|ADDRESS", v.parse_host,
        "Configured ePDG of --plmn. Repeatable, in order.")] = ()
    epdg_selection: Annotated[tuple[SelectionEntry, ...], many("PLMN[:area]",
        v.parse_selection_entry,
        "ePDG selection entry; the PLMN may be 'any'. With :area, use the name of the tracking or "
        "location area. Repeatable, best first.")] = ()
    plain_names: Annotated[bool, flag("Try the normal ePDG name after each sos name.")] = False
    sequential: Annotated[bool, flag("Give up on a silent ePDG before trying the next.")] = False
    forget_unauthenticated: Annotated[bool, flag(
        "Keep no lasting bar from an unauthenticated refusal.")] = False
    dns: Annotated[tuple[Endpoint, ...], many("ADDRESS[:PORT]", partial(v.parse_endpoint, port=53),
        "Resolver. Repeatable. Default: the system's.")] = ()


class NetworkOptions(NamedTuple):
    local_address: Annotated[str | None, Option("ADDRESS", v.parse_address,
        "Local address to send from. Default: chosen by the route.")] = None
    ike_port: Annotated[int, Option("PORT", v.parse_port, "The ePDG's IKE port.")] = 500
    nat_port: Annotated[int, Option("PORT", v.parse_port, "The ePDG's NAT traversal port.")] = 4500
    mtu: Annotated[int, integer("OCTETS", 576, 9000,
        "MTU of the access network, 576 to 9000.")] = 1400
    force_udp: Annotated[bool, flag("Put ESP in UDP even where there is no NAT.")] = False


class TrustOptions(NamedTuple):
    ca: Annotated[tuple[bytes, ...], Option("FILE", v.parse_ca,
        "CA certificates in PEM, DER or PKCS#7. Repeatable. Default: the system's roots.",
        "repeatable")] = ()
    server_name: Annotated[str | None, Option("NAME", _parse_server_name,
        "Name that the ePDG's certificate must hold. Default: the selected name.")] = None
    insecure: Annotated[bool, flag("Accept an ePDG whose certificate cannot be verified.")] = False
    common_name: Annotated[bool, stored(v.parse_flag)] = True  # It may match `server_name`.
    unsent_pins: Annotated[bool, stored(v.parse_flag)] = True  # `ca` may stand in for CERT.
    any_key_purpose: Annotated[bool, stored(v.parse_flag)] = False
    redirect_vouches: Annotated[bool, stored(v.parse_flag)] = False  # For the gateway's name.

    def selected_as(self, name: str | None) -> "TrustOptions":
        """Judge an ePDG that is given by address as if it had been selected by `name`."""
        return self if self.server_name else self._replace(server_name=name, common_name=False)


class Whereabouts(NamedTuple):
    pcscf: Annotated[tuple[Endpoint, ...], many("ADDRESS[:PORT]",
        partial(v.parse_endpoint, port=5060),
        "P-CSCF to use in place of those that the ePDG gives. Repeatable.")] = ()
    location: Annotated[v.Location | None, Option("LAT,LON[,METRES]", v.parse_location,
        "Location to send in the INVITE; or a geo: URI.")] = None
    civic: Annotated[Civic | None, Option("FIELD=VALUE,...", parse_civic,
        "Street address to send in the INVITE, such as country=AT,city=Wien,street=Graben.")] = None
    bssid: Annotated[str, Option("MAC", v.parse_bssid, "Access point to report.")] = "00005e005301"
    cell: Annotated[str | None, Option("ID", v.parse_cell,
        "Last cell to report, such as 0010100010000001.")] = None
