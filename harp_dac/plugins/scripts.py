"""Register a user's parts again in the processes that the trainer launches.

A user's script may register parts and then call the trainer. As in `multiprocessing`, each launched
process imports the script, under another name than `__main__`.
"""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path

from harp_dac.plugins.imports import import_code, import_file
from harp_dac.plugins.registry import users_parts
from harp_dac.support.errors import UserError

_VARIABLE = "HARP_DAC_SCRIPT"
_importing = False


class _ReachedTrainer(BaseException):
    """Raised to end the import of a script that calls the trainer without a `__main__` guard."""


def describe_script() -> dict[str, str]:
    """Return the environment variables that tell a launched process of the user's parts.

    They name the script and the modules that `restore_script` must import to register them again.
    """
    main = sys.modules["__main__"]
    parts = users_parts()
    script = main.__spec__.name if main.__spec__ else getattr(main, "__file__", "")
    if script.startswith("harp_dac.") or script.endswith(".__main__"):
        script = ""
    modules = [sys.modules[part.builder.__module__] for _, _, part in parts]
    record = {
        "path": sys.path,
        "argv": sys.argv,
        "script": script,
        "modules": [
            module.__file__ if module.__name__.startswith("imported_") else module.__name__
            for module in modules
            if module is not main
        ],
        "parts": [[registry.kind, name] for registry, name, _ in parts],
    }
    return {_VARIABLE: json.dumps(record)}


def restore_script() -> None:
    """Register the launching process's parts in this one. Do nothing if this one was not launched.

    It imports the user's script and modules, and sets `sys.path` and `sys.argv` to the launcher's.

    Raises:
        UserError: If importing the user's code does not register one of the parts.
    """
    global _importing
    if _importing:
        raise _ReachedTrainer
    if _VARIABLE not in os.environ:
        return
    record = json.loads(os.environ.pop(_VARIABLE))
    sys.path[:] = record["path"]
    sys.argv[:] = record["argv"]
    script = record["script"]
    _importing = True
    with suppress(_ReachedTrainer):
        if script.endswith(".py"):
            import_file(Path(script), "__mp_main__")
        elif script and all(word.isidentifier() for word in script.split(".")):
            import_code([script])
    _importing = False
    import_code(record["modules"])
    present = [[registry.kind, name] for registry, name, _ in users_parts()]
    for kind, name in record["parts"]:
        if [kind, name] not in present:
            raise UserError(
                f"the {kind} {name} does not reach the other processes. Register it at the top "
                "level of a file: not in a function, a notebook or an `if __name__` block."
            )
