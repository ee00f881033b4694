"""DAC's Snake activation. `choice` runs it `fused` on a GPU, and otherwise `eager`."""
