"""The manner of the phone in a capture, as a profile."""
