"""The paper's ablations and baseline, and our own additions to its method.

The losses, the target and the architecture are registered as a user's own would be. The variants
of the band loss are arguments of `harp_dac.HarpLoss`.
"""
