"""The IKE and child SAs of a tunnel: keys, addresses, message IDs and retransmission."""
