"""Layers without gradients, which take a signal in pieces. `prepare` makes them of a model."""
