"""The output of a `Harp` around a model of `transformers`."""

from torch import Tensor
from torch.utils._pytree import register_pytree_node


class Fields(dict[str, Tensor]):
    """A dict whose items are attributes too, as those of a `transformers` model's output are."""

    def __getattr__(self, name: str) -> Tensor:
        if name not in self:
            raise AttributeError(name)
        return self[name]


# `DistributedDataParallel` must find the tensors, or it sums no gradient under `static_graph`.
register_pytree_node(
    Fields,
    lambda fields: (list(fields.values()), list(fields)),
    lambda values, names: Fields(zip(names, values, strict=True)),
)
