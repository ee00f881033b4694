"""Read stock `.dac` files without running their pickle, and drop codebooks from them."""

import pickle
from pathlib import Path
from typing import Any, BinaryIO, TypedDict

import numpy as np
from numpy.typing import NDArray

from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing

# A .dac file's metadata has exactly these keys.
_METADATA = {
    "input_db",
    "original_length",
    "sample_rate",
    "chunk_length",
    "channels",
    "padding",
    "dac_version",
}
# A pickle of numeric arrays and scalars calls only these names of numpy's.
_NUMPY_NAMES = {"_reconstruct", "ndarray", "dtype", "scalar"}


class DacContent(TypedDict):
    """The content of a `.dac` file, as DAC's `DACFile.save` writes it.

    Attributes:
        codes: The codes [channels, stages, frames].
        metadata: What DAC needs to restore the audio, such as its length, rate and loudness.
    """

    codes: NDArray
    metadata: dict[str, object]


def read_dac(path: Path) -> DacContent:
    """Return the content of the `.dac` file at `path`, without running any code that it names.

    Raises:
        UserError: if the file is damaged, or holds more than arrays and plain values.
    """
    with path.open("rb") as file:
        try:
            return _parse(file)
        except UserError as error:
            raise UserError(f"{path}: {error}") from None
        except Exception:  # A damaged pickle can raise nearly anything.
            raise UserError(f"{path}: not a .dac file, or a damaged one") from None


def cut_dac(source: Path, target: Path, n_quantizers: int) -> None:
    """Copy the `.dac` file `source` to `target`, keeping only its first `n_quantizers` codebooks.

    The result equals a direct encode, because no RVQ stage depends on a later one.

    Raises:
        UserError: if `source` cannot be read, or has fewer codebooks.
    """
    content = read_dac(source)
    if n_quantizers > content["codes"].shape[1]:
        raise UserError(
            f"{source} holds {content['codes'].shape[1]} codebooks, fewer than {n_quantizers}"
        )
    content["codes"] = np.ascontiguousarray(content["codes"][:, :n_quantizers])
    with replacing(target) as file:
        np.save(file, np.array(content, object))


def _parse(file: BinaryIO) -> DacContent:
    """Read an .npy file whose array of objects holds one dict."""
    np.lib.format.read_magic(file)
    np.lib.format.read_array_header_1_0(file)
    (content,) = _Inert(file).load().state[-1]
    codes = _value(content["codes"])
    metadata = {name: _value(value) for name, value in content["metadata"].items()}
    if not isinstance(codes, np.ndarray) or codes.ndim != 3 or metadata.keys() != _METADATA:
        raise ValueError("it has other content than DACFile writes")
    return {"codes": codes, "metadata": metadata}


class _Recorded:
    """A stand-in for numpy's constructors, which only records the arguments and state in a pickle.

    A file can put anything in those, so `_value` checks them before it builds an array.
    """

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any):
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Inert(pickle.Unpickler):
    """An unpickler that gives `_Recorded` in place of numpy's names, and refuses all others."""

    def find_class(self, module: str, name: str) -> type:
        if module.partition(".")[0] != "numpy" or name not in _NUMPY_NAMES:
            raise UserError(f"it asks to run {module}.{name}, which no .dac file needs")
        return _Recorded


def _value(item: object) -> object:
    """Rebuild a plain value, or a numeric array or scalar. Raise an error for anything else."""
    if not isinstance(item, _Recorded):
        if not isinstance(item, int | float | str):
            raise TypeError
        return item
    if item.state is None:  # A scalar is pickled as a call, and an array as a state.
        kind, data = item.arguments
        shape = ()
        is_fortran = False
    else:
        _, shape, kind, is_fortran, data = item.state
    dtype = np.dtype(kind.arguments[0]).newbyteorder(kind.state[1])
    if dtype.kind not in "biuf":  # Only booleans, integers and floats are allowed.
        raise TypeError
    return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")[()]
