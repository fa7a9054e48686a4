"""What the host has plugged in or offers: cards, TUN interfaces and sound files."""
