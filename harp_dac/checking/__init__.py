"""Whether a run will work on this machine. A check returns its finding, or raises the remedy."""
