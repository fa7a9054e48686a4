"""The audio of a call, and the SDP that describes it."""
