"""Finds the IP packet in a link-layer frame. The numbers are tcpdump.org's LINKTYPE values."""

IP_TYPES = (b"\x08\x00", b"\x86\xdd")
VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
ETHERNET = 1

# Where the EtherType is, and where the payload starts.
TYPED_LINKS = {
    ETHERNET: (12, 14),
    113: (14, 16),  # Linux cooked v1
    276: (0, 20),  # Linux cooked v2
}
# The size of the header before a packet that tells its own IP version.
PLAIN_LINKS = {
    **dict.fromkeys((0, 108), 4),  # BSD and OpenBSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), 0),  # Raw IP
}


def is_known(link_type: int) -> bool:
    return link_type in TYPED_LINKS or link_type in PLAIN_LINKS


def ip_packet(link_type: int, frame: bytes) -> bytes | None:
    """Return the IP packet, with any link padding after it, or None if there is none."""
    ether_type, payload = unwrap(link_type, frame)
    return payload if ether_type in IP_TYPES else None


def unwrap(link_type: int, frame: bytes) -> tuple[bytes, bytes]:
    """Return the EtherType and the payload. IP of either version may have the type of IPv4."""
    if link_type in PLAIN_LINKS:
        return IP_TYPES[0], frame[PLAIN_LINKS[link_type] :]
    at, start = TYPED_LINKS[link_type]
    return untagged(frame[at : at + 2], frame[start:])


def untagged(ether_type: bytes, payload: bytes) -> tuple[bytes, bytes]:
    start = 0
    while ether_type in VLAN_TYPES:
        ether_type = payload[start + 2 : start + 4]
        start += 4
    return ether_type, payload[start:]
