"""Faster layers with gradients. The contexts of `fastpath` put them into a model."""
