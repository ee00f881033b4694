"""Reading `.dac` files without trusting them, and cutting them down to a lower tier."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing

_METADATA = {
    "input_db",
    "original_length",
    "sample_rate",
    "chunk_length",
    "channels",
    "padding",
    "dac_version",
}
_NUMPY_NAMES = {"_reconstruct", "ndarray", "dtype", "scalar"}


def read_dac(path: Path) -> dict[str, Any]:
    """What `DACFile.save` wrote: `codes` [channels, stages, frames] and `metadata`."""
    with path.open("rb") as file:
        try:
            np.lib.format.read_magic(file)
            np.lib.format.read_array_header_1_0(file)
            (content,) = _Inert(file).load().state[-1]
            codes = _value(content["codes"])
            metadata = {name: _value(value) for name, value in content["metadata"].items()}
            is_whole = codes.ndim == 3 and metadata.keys() == _METADATA
        except UserError as error:
            raise UserError(f"{path}: {error}") from None
        except Exception:  # a damaged pickle can raise nearly anything
            is_whole = False
    if not is_whole:
        raise UserError(f"{path}: not a .dac file, or a damaged one")
    return {"codes": codes, "metadata": metadata}


def cut_dac(source: Path, target: Path, n_quantizers: int) -> None:
    """Keep the first stages, which do not depend on the later ones."""
    content = read_dac(source)
    if n_quantizers > content["codes"].shape[1]:
        raise UserError(
            f"{source} holds {content['codes'].shape[1]} codebooks, fewer than {n_quantizers}"
        )
    content["codes"] = np.ascontiguousarray(content["codes"][:, :n_quantizers])
    with replacing(target) as file:
        np.save(file, np.array(content, object))


class _Recorded:
    """Stands in for numpy's constructors, and only notes what it is given."""

    arguments: tuple = ()
    state: Any = None

    def __init__(self, *arguments: Any):
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Inert(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        if module.partition(".")[0] != "numpy" or name not in _NUMPY_NAMES:
            raise UserError(f"it asks to run {module}.{name}, which no .dac file needs")
        return _Recorded


def _value(item: Any) -> Any:
    if not isinstance(item, _Recorded):
        if not isinstance(item, int | float | str):
            raise TypeError
        return item
    if item.state is None:  # a numpy scalar
        (kind, data), shape, is_fortran = item.arguments, (), False
    else:
        _, shape, kind, is_fortran, data = item.state
    dtype = np.dtype(kind.arguments[0]).newbyteorder(kind.state[1])
    if dtype.kind not in "biuf":
        raise TypeError
    return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")[()]
