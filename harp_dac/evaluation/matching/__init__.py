"""Match decodes to their references in delay, polarity, level and band, before they are scored."""
