"""Build an ONNX graph, and write it in protobuf's wire format.

The `onnx` package, which torch's exporters need, requires a newer protobuf than audiotools allows.
A model uses few of ONNX's messages, so they are encoded here. The numbers are those of the fields
in onnx.proto.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

_IR_VERSION = 8
_OPSET = 17
_ELEMENT_TYPES = {"float32": 1, "int64": 7}
_INT_ATTRIBUTE = 2
_INTS_ATTRIBUTE = 7
LARGEST_FILE = 2**31 - 1  # This is protobuf's limit, in bytes.


class Graph:
    """An ONNX graph under construction. As in ONNX, each tensor in it is referred to by name."""

    def __init__(self, name: str):
        self._fields = [_field(2, name)]  # These are the encoded fields of a GraphProto.
        self._count = 0

    def input(self, name: str, dtype: str, shape: Sequence[int | str]) -> str:
        """Declare an input, and return its name. A string in `shape` names an axis of any size."""
        self._fields.append(_field(11, _value_info(name, dtype, shape)))
        return name

    def output(self, value: str, name: str, dtype: str, shape: Sequence[int | str]) -> None:
        """Make `value` an output called `name`."""
        renaming_node = _field(1, value) + _field(2, name) + _field(4, "Identity")
        self._fields.append(_field(1, renaming_node))
        self._fields.append(_field(12, _value_info(name, dtype, shape)))

    def constant(self, values: ArrayLike) -> str:
        """Store `values` as a float32 or int64 constant, and return its name."""
        array = np.asarray(values)
        array = array.astype("<f4" if array.dtype.kind == "f" else "<i8")
        name = self._new_name("constant")
        tensor = [_field(1, size) for size in array.shape]
        tensor += [_field(2, _ELEMENT_TYPES[array.dtype.name]), _field(8, name)]
        tensor.append(_field(9, array.tobytes()))
        self._fields.append(_field(5, b"".join(tensor)))
        return name

    def node(self, operator: str, *inputs: str, **attributes: int | Sequence[int]) -> str:
        """Apply one of ONNX's operators, and return the name of its result."""
        name = self._new_name(operator)
        node = [_field(1, value) for value in inputs]
        node += [_field(2, name), _field(3, name), _field(4, operator)]
        node += [_field(5, _attribute(*item)) for item in attributes.items()]
        self._fields.append(_field(1, b"".join(node)))
        return name

    def model(self, metadata: Mapping[str, str]) -> bytes:
        """Return the content of an .onnx file that holds the graph and `metadata`."""
        fields = [_field(1, _IR_VERSION), _field(2, "harp-dac"), _field(8, _field(2, _OPSET))]
        fields += [_field(14, _field(1, key) + _field(2, text)) for key, text in metadata.items()]
        return b"".join([*fields, _field(7, b"".join(self._fields))])

    def _new_name(self, kind: str) -> str:
        self._count += 1
        return f"{kind}_{self._count}"


def _value_info(name: str, dtype: str, shape: Sequence[int | str]) -> bytes:
    """Encode a ValueInfoProto, which gives an input's or output's type and shape."""
    axes = b"".join(_field(1, _field(2 if isinstance(size, str) else 1, size)) for size in shape)
    tensor_type = _field(1, _ELEMENT_TYPES[dtype]) + _field(2, axes)
    return _field(1, name) + _field(2, _field(1, tensor_type))


def _attribute(name: str, value: int | Sequence[int]) -> bytes:
    """Encode an AttributeProto that holds one integer or several."""
    if isinstance(value, int):
        return _field(1, name) + _field(3, value) + _field(20, _INT_ATTRIBUTE)
    numbers = b"".join(_field(8, number) for number in value)
    return _field(1, name) + numbers + _field(20, _INTS_ATTRIBUTE)


def _field(number: int, value: int | str | bytes) -> bytes:
    """Encode one field of a message: an integer, or else a length and then text or a message."""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    data = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def _varint(value: int) -> bytes:
    """Encode an integer in seven bits a byte, lowest first. A set top bit means more follow."""
    value %= 2**64
    data = bytearray()
    while value >= 0x80:
        data.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*data, value])
