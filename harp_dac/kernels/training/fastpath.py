"""Contexts that run DAC's modules with less work and memory.

Each undoes its changes when it ends, so a model that is saved afterwards is a stock DAC.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from dac.nn.layers import Snake1d
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm

from harp_dac.kernels.snake.choice import apply_snake, can_fuse
from harp_dac.kernels.stock import channels_innermost, is_plain_conv1d, is_plain_conv2d
from harp_dac.kernels.training.convolutions import conv1d, conv2d
from harp_dac.kernels.training.folding import FoldedRunner


@contextmanager
def weights_computed_once(model: nn.Module, trainable: bool = True) -> Iterator[Callable[[], None]]:
    """Apply weight norm once within a context, however many passes use the weights.

    Backward passes accumulate their gradients on the normalised weights. The sums are propagated to
    `weight_g` and `weight_v` when the context ends. If `trainable` is false, all of the model's
    parameters are frozen within the context.

    The context yields a function to call just before the last backward pass, if the parameters'
    gradients are needed before the context ends. Each weight's sum is then propagated during that
    pass, as soon as it is complete.
    """
    frozen = [] if trainable else [p for p in model.parameters() if p.requires_grad]
    computed: dict[Tensor, Tensor] = {}  # each weight, by the leaf that stands in for it

    def pass_on(leaf: Tensor) -> None:
        gradient, leaf.grad = leaf.grad, None
        if gradient is not None:
            computed.pop(leaf).backward(gradient)

    def pass_on_as_they_arrive() -> None:
        for leaf in computed:
            if leaf.requires_grad:
                leaf.register_post_accumulate_grad_hook(pass_on)

    try:
        for parameter in frozen:
            parameter.requires_grad_(False)
        with _weight_norm_applied(model) as weights:
            for module, weight in weights.items():
                module.weight = leaf = weight.detach().requires_grad_(weight.requires_grad)
                computed[leaf] = weight
            modules = list(weights)
            weights.clear()  # Each weight is freed once its gradient has been passed on.
            yield pass_on_as_they_arrive
            for module in reversed(modules):
                pass_on(module.weight)  # type: ignore[arg-type]
                module.weight = None  # type: ignore[assignment]  # the hook sets it on the next call
    finally:
        computed.clear()
        for parameter in frozen:
            parameter.requires_grad_(True)


@contextmanager
def faster_for_one_backward(network: nn.Module, compile: bool) -> Iterator[list[Tensor]]:
    """Enter `faster_layers`, and apply weight norm once, for a backward pass after the context.

    Yields:
        The tensors that the layers read, with each computed weight in place of its two parameters.
    """
    with _weight_norm_applied(network) as weights, faster_layers(network, compile):
        parameters = dict(network.named_parameters())
        others = [
            p for name, p in parameters.items() if not name.endswith(("weight_g", "weight_v"))
        ]
        try:
            for module, weight in weights.items():
                module.weight = weight
            yield [*weights.values(), *others]
        finally:
            for module, weight in weights.items():
                module.weight = weight.detach()


@contextmanager
def _weight_norm_applied(model: nn.Module) -> Iterator[dict[nn.Module, Tensor]]:
    """Turn weight norm's hooks off within a context, and yield the weights that they would set."""
    hooks = [
        (module, handle, hook)
        for module in model.modules()
        for handle, hook in module._forward_pre_hooks.items()
        if isinstance(hook, WeightNorm) and hook.name == "weight"
    ]
    try:
        for module, handle, _ in hooks:
            del module._forward_pre_hooks[handle]
        yield {module: channels_innermost(hook.compute_weight(module)) for module, _, hook in hooks}
    finally:
        for module, handle, hook in hooks:
            module._forward_pre_hooks[handle] = hook


@contextmanager
def faster_layers(model: nn.Module, compile: bool = False) -> Iterator[None]:
    """Give the Snakes and convolutions of `model` faster `forward` methods, within a context.

    Snakes save only their input, and convolutions keep their channels innermost in memory. Layers
    that are not built as DAC builds them are left alone.

    With `compile`, each Snake runs as one GPU kernel, together with the bias and the residual
    addition before it. Where that does not work, one warning is printed.
    """
    layers = install_faster_layers(model, compile)
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward


def faster_codec(model: nn.Module, compile: bool = False) -> AbstractContextManager[None]:
    """Return `faster_layers(model, compile)`, or an empty context for a user's own architecture.

    A user's modules may rely on the usual layout in memory.
    """
    return faster_layers(model, compile) if has_only_known_layers(model) else nullcontext()


def has_only_known_layers(model: nn.Module) -> bool:
    """Return whether all of the modules in `model` come from torch, DAC or this package."""
    homes = {type(module).__module__.partition(".")[0] for module in model.modules()}
    return homes <= {"torch", "dac", "harp_dac"}


def foreign_layer(network: object) -> str | None:
    """Describe the first part of `network` that is not a plain layer of torch or DAC, if any.

    Such a part may be checkpointed or compiled, and then runs after `faster_layers` has ended.
    """
    for module in network.modules() if isinstance(network, nn.Module) else [network]:
        kind = type(module)
        if not kind.__module__.startswith(
            ("dac.", "torch.nn.modules.", "transformers.models.dac.")
        ):
            return f"a {kind.__name__} from {kind.__module__}"
        if "forward" in vars(module) or getattr(module, "_compiled_call_impl", None):
            return f"a {kind.__name__} with another forward"
    return None


def install_faster_layers(model: nn.Module, compile: bool) -> list[nn.Module]:
    """Replace the `forward` of each layer that has a faster one, and return those layers."""
    snakes = [module for module in model.modules() if type(module) is Snake1d]
    is_fused = compile and bool(snakes) and can_fuse(snakes[0].get_parameter("alpha"))
    folded = FoldedRunner(model) if is_fused else None

    faster: dict[nn.Module, Callable[[Tensor], Tensor]] = {}
    for layer in model.modules():
        if "forward" in vars(layer):
            continue
        if type(layer) is Snake1d:
            faster[layer] = functools.partial(_snake, layer, is_fused)
        elif is_plain_conv1d(layer):
            faster[layer] = functools.partial(conv1d, layer)
        elif is_plain_conv2d(layer):
            faster[layer] = functools.partial(conv2d, layer)
        elif folded and type(layer) is nn.Sequential and Snake1d in map(type, layer):
            faster[layer] = functools.partial(folded.run, layer)
    for layer, forward in faster.items():
        layer.forward = functools.partial(_forward, layer, forward)
    return list(faster)


def _snake(layer: Snake1d, is_fused: bool, x: Tensor) -> Tensor:
    return apply_snake(x, layer.alpha, is_fused)


def _forward(
    layer: nn.Module, faster: Callable[[Tensor], Tensor], *args: Tensor, **kwargs: object
) -> Tensor:
    """Call `faster`, but leave a call without a batch, or with an output size, to the layer."""
    batched_dimensions = 4 if isinstance(layer, nn.Conv2d) else 3
    if len(args) == 1 and not kwargs and args[0].dim() == batched_dimensions:
        return faster(args[0])
    return type(layer).forward(layer, *args, **kwargs)
