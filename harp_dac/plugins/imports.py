"""Import a user's code.

Only a command's own config or flags may ask for an import: a checkpoint or weights file never does.
"""

import hashlib
import os
import re
import sys
from collections.abc import Iterable
from importlib import import_module, util
from pathlib import Path

from harp_dac.support.errors import UserError, mark_as_users


def located(entry: str, folder: Path) -> str:
    """Return an entry of `imports`, with a file's path made absolute against `folder`.

    A module's name is returned unchanged.
    """
    return os.path.abspath(folder / entry) if _is_file(entry) else entry


def import_code(entries: Iterable[str], where: str = "imports") -> None:
    """Import modules by name, and `.py` files by path. Each runs only once in a process.

    `where` is the key or flag that asks for them, with which error messages begin.

    Raises:
        UserError: If an entry does not exist. An error within the user's code is raised as it is.
    """
    for entry in entries:
        if _is_file(entry):
            path = Path(os.path.abspath(entry))
            if not path.is_file():
                raise UserError(f"{where}: {path}: no such file")
            import_file(path, _module_name(path))
        else:
            _import_module(entry, where)


def import_file(path: Path, name: str) -> None:
    """Import the file at `path` as the module `name`, unless that has been imported already.

    The file's folder is appended to `sys.path`.
    """
    mark_as_users(name)
    if name in sys.modules:
        return
    if str(path.parent) not in sys.path:
        # The file may import its neighbours. Its folder goes last, so that it hides no library.
        sys.path.append(str(path.parent))
    spec = util.spec_from_file_location(name, path)
    if not (spec and spec.loader):
        raise UserError(f"{path}: a file of code must end in .py")
    module = util.module_from_spec(spec)
    sys.modules[name] = module
    try:
        spec.loader.exec_module(module)
    except Exception:
        del sys.modules[name]
        raise


def _is_file(entry: str) -> bool:
    return entry.endswith(".py") or "/" in entry


def _module_name(path: Path) -> str:
    """Return the name under which to import a file.

    That is the file's own name, by which its neighbours import it. If another module has that
    name, it is one made from the path.
    """
    if path.stem.isidentifier():
        if path.stem in sys.modules:
            origin = getattr(sys.modules[path.stem], "__file__", "")
        else:
            spec = util.find_spec(path.stem)
            origin = (spec.origin or "") if spec else path
        if origin and os.path.realpath(origin) == os.path.realpath(path):
            return path.stem
    return "imported_" + hashlib.sha256(os.fsencode(path)).hexdigest()[:12]


def _import_module(name: str, where: str) -> None:
    if not re.fullmatch(r"\w+(\.\w+)*", name):
        raise UserError(f"{where}: {name!r} is neither a module's name nor a file ending in .py")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # `python -m` looks there, so `harp-dac` must too.
    mark_as_users(name)
    try:
        import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # The module is there, and one of its own imports failed.
        raise UserError(
            f"{where}: no module is named {name}. Install it, or give a file ending in .py."
        ) from None
