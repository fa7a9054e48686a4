"""Recordings on disk, written and read: the journal, the capture and its key tables."""
