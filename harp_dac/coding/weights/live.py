"""Take the weights of a model that its caller holds."""

from pathlib import Path

from torch import nn

from harp_dac.coding.weights import dacmodel
from harp_dac.coding.weights.loading import Weights, checked_codec
from harp_dac.families.dacs import DacModelCodec
from harp_dac.kernels.inference.prepare import copy_of
from harp_dac.method.groups import StageGroups


def copy_live(module: nn.Module) -> tuple[Weights, nn.Module]:
    """Return the description and a float32 copy of `module`, or of the codec within a `Harp`.

    Raises:
        UserError: if it is no codec whose tokens we can hold.
    """
    groups = vars(module).get("groups")
    notes = {}
    if isinstance(groups, StageGroups):
        module, notes = module.get_submodule("model"), {"group_sizes": list(groups.sizes)}
    name = Path(type(module).__name__)
    codec = checked_codec(copy_of(module).float(), str(name))
    notes = (codec.notes_place().get(dacmodel.NOTES_KEY) or {}) | notes
    if not isinstance(codec, DacModelCodec):
        return Weights(name, {}, {"n_codebooks": codec.n_codebooks}, notes, "live"), codec.model
    tensors = dacmodel.with_stock_names(codec.model.cpu().state_dict())
    kwargs = dacmodel.arguments_in(codec.model.config.to_dict(), name)
    weights = Weights(name, tensors, kwargs, notes)
    return weights, weights.build()
