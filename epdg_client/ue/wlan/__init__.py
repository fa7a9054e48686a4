"""Untrusted WLAN access: which ePDG to attach to, and keeping a tunnel to it up."""
