"""A model as a codec."""
