"""Gradients worked out by hand, to which the variants' steps are compared."""

import torch
from helpers import assert_same_tensors, noise, step_gradients


def increment(G, z, k):
    return G(z[:k].sum(0).detach() + z[k]) - (G(z[:k].sum(0)).detach() if k else 0)


def assert_step_has_the_gradient(state, by_hand):
    expected = dict(
        zip(
            (name for name, p in state.generator.named_parameters() if p.requires_grad),
            torch.autograd.grad(
                by_hand, [p for p in state.generator.parameters() if p.requires_grad]
            ),
            strict=True,
        )
    )
    assert_same_tensors(step_gradients(state, noise())[1], expected, 5e-3)
