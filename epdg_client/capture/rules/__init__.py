"""What a capture can show of the rules for the phone."""
