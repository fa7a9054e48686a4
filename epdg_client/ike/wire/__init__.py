"""IKE messages as bytes, as values and in words."""
