"""Giving a request the headers that the phone's manner lists."""

from epdg_client.config.ims_manner import ImsManner
from epdg_client.config.sip_lists import OURS, split_entry
from epdg_client.ims.sip.message import Header, SipMessage

_NEGOTIATED = ("session-expires", "min-se")  # Once a 422 has set ours, they stand (RFC 4028 7.3).


def lay_out(manner: ImsManner, message: SipMessage) -> SipMessage:
    lists = {"REGISTER": manner.register_headers, "INVITE": manner.invite_headers}
    own = lists.get(message.method, ())
    if message.status or not (own or manner.sip_headers):
        return message
    named = {split_entry(each)[0].lower() for each in own}
    general = (each for each in manner.sip_headers if split_entry(each)[0].lower() not in named)
    groups: dict[str, list[Header]] = {}
    for name, text in map(split_entry, (*own, *general)):
        ours = message.lines(name)
        if text is None or (ours and name.lower() in _NEGOTIATED):
            values = ours
        elif OURS in text:
            values = [text.replace(OURS, each) for each in ours]
        else:
            values = [text] if text else []
        groups.setdefault(name.lower(), []).extend((name, each) for each in values)
    # A header that is not listed stays behind the one that it followed.
    listed, order, position = set(groups), list(groups), 0
    for name, value in message.headers:
        if (key := name.lower()) not in groups:
            order.insert(position, key)
        if key not in listed:
            groups.setdefault(key, []).append((name, value))
        position = order.index(key) + 1
    headers = [header for key in order for header in groups[key]]
    return SipMessage(message.method, message.uri, headers, message.body)
