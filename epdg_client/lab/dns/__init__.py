"""The lab's DNS server and its records."""
