"""What the user reads, and what the ePDG has decrypted."""

from epdg_client.cli.summary import summary
from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.payloads import Eap
from epdg_client.runtime.ladder import ladder_line
from epdg_client.ue.commands import Attach
from tests.ue.wire import fails


def shown(w, phone):
    """The ladder and the summary."""
    lines = filter(None, map(ladder_line, w.events))
    return "\n".join([*lines, summary(phone.result())])


async def refused(phone, code, command=None):
    """Return the message and the hint."""
    with fails(code) as caught:
        await phone.run(command or Attach())
    return f"{caught.value.message} {caught.value.hint}"


def eap_packets(messages):
    return [each.data for message in messages for each in message.all(Eap)]


def eap_responses(w):
    return eap_packets(w.epdg.received(Exchange.IKE_AUTH))


def aka_attributes(packet):
    """Type and body, in the order of the wire (RFC 4187 8.1)."""
    found, rest = {}, packet[8:]
    while rest:
        found[rest[0]], rest = rest[2 : 4 * rest[1]], rest[4 * rest[1] :]
    return found


def tap(w):
    datagrams = []
    w.network.taps.append(datagrams.append)
    return datagrams
