"""Register audiotools' transforms under their class names, as a side effect of the import.

The base classes are left out, and so are those that combine other transforms, which a config
cannot give as arguments.
"""

import inspect

from audiotools.data import transforms

from harp_dac.plugins.registry import TRANSFORMS

for _name, _value in vars(transforms).items():
    if (
        inspect.isclass(_value)
        and issubclass(_value, transforms.BaseTransform)
        and not issubclass(_value, transforms.Compose)
        and _value not in (transforms.BaseTransform, transforms.SpectralTransform)
    ):
        TRANSFORMS.register(_name)(_value)
