"""The scores, each of which compares a decode with its reference."""
