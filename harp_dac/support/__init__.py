"""Utilities that the other packages share, for errors, files, text, devices and processes."""
