"""Runs a phone on this machine: its clock, sockets, DNS and state file."""
