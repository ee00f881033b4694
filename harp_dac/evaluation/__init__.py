"""What the paper measures, for any DAC checkpoint or decoded audio."""
