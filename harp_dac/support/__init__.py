"""Errors, text files, outputs, devices, plots, and work-arounds for the stack."""
