"""The HARP paper's method, as functions and modules that take and return tensors.

Nothing here knows of configs, files or processes. `harp_dac.harp_loss` puts the parts together.

A *group* is a set of consecutive RVQ stages. *Tier* n is the decode of the first n groups, and a
group's *increment* is what it adds to the tier below. In shapes, B is the batch size, D the width
of the latent, and d that of a codebook entry. `sg` is the stop-gradient.
"""
