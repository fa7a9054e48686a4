"""What a lab runs on: a network in memory, impairments, and real or virtual time."""
