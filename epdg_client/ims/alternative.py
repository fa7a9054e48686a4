"""The alternative-service body that comes with some refusals (TS 24.229 7.6)."""

from typing import NamedTuple

from epdg_client.base.context import Context
from epdg_client.base.errors import MalformedError
from epdg_client.base.text import printable
from epdg_client.ims.sip.bodies import find_body, parse_xml
from epdg_client.ims.sip.message import SipMessage

IMS_XML = "application/3gpp-ims+xml"
CALL_ANONYMOUSLY = "anonymous-emergencycall"
REGISTER_AGAIN = "emergency-registration"


class Alternative(NamedTuple):
    action: str
    reason: str


def read_alternative(
    ctx: Context, response: SipMessage, kind: str = "emergency"
) -> Alternative | None:
    """Return what the body says, if it is there, is well formed and has this type."""
    body = find_body(response, IMS_XML)
    if body is None:
        return None
    try:
        service = parse_xml(body).find("alternative-service")
    except MalformedError as error:
        ctx.drop("sip-bad-body", error)
        return None
    if service is None:
        return None

    def words(tag: str) -> list[str]:
        # Release 7 wrote these as empty elements: <type><emergency/></type>.
        return [
            each[0].tag if len(each) else (each.text or "").strip() for each in service.findall(tag)
        ]

    if kind not in words("type"):
        return None
    reason = " ".join(service.findtext("reason", "").split())
    return Alternative(next(iter(words("action")), ""), printable(reason[:120]))
