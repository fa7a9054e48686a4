"""The keys of a capture: where they come from, and why one does not fit."""
