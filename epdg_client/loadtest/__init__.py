"""Many attaches against a test ePDG."""
