"""What `epdg_client` exports for Python programs."""
