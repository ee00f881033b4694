"""Reading argbind's YAML files safely, with their includes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from harp_dac.config.values import expand
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.text import decode_unicode

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package; a checkout holds it beside the package.
SHIPPED_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent

_MOST_VALUES, _MOST_BYTES, _MOST_FILES = 200_000, 2**22, 1000
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {
    _TAG + name
    for name in "str int float bool null timestamp value seq map merge python/tuple".split()
}


@dataclass(frozen=True)
class Setting:
    """A key as someone wrote it."""

    name: str
    raw: Any  # text, None, or lists and dicts of them
    origin: str


def find_config(name: str, included_by: Path | None = None) -> Path:
    """Look beside the including file and above it, in the working directory, then in ours.

    DAC writes includes from its repository's root, which is a folder above the file.
    """
    roots = [*(included_by.parents if included_by else []), Path(), SHIPPED_ROOT]
    for root in roots:
        if (root / name).is_file():
            return root / name
    shipped = [str(p.relative_to(SHIPPED_ROOT)) for p in (SHIPPED_ROOT / "conf").rglob("*.yml")]
    where = f"{included_by}: $include " if included_by else ""
    raise UserError(f"{where}{name}: no such config file.{suggestion(name, shipped)}")


def read_settings(
    path: Path,
    variables: dict[str, str],
    chain: tuple[Path, ...] = (),
    opened: Iterator[int] | None = None,
) -> Iterator[Setting]:
    """The settings of the includes, then the file's own. Adds `$vars` to `variables`."""
    if path.resolve() in chain:
        raise UserError("$include cycle: " + " -> ".join(map(str, (*chain, path.resolve()))))
    opened = opened or count(1)
    if next(opened) > _MOST_FILES or len(chain) > 100:
        raise UserError(f"{path}: $include reads over {_MOST_FILES} files, or over 100 deep")
    if path.stat().st_size > _MOST_BYTES:
        raise UserError(f"{path}: a config may hold {_MOST_BYTES // 2**20} MB at most")
    content = parse_yaml(decode_unicode(path.read_bytes(), path), str(path))
    if content is None:
        raise UserError(f"{path}: the file holds no settings")
    if not isinstance(content, dict):
        raise UserError(f"{path}: expected lines of 'key: value'")
    own, includes = content.pop("$vars", None) or {}, content.pop("$include", None) or []
    if not (isinstance(own, dict) and all(isinstance(value, str) for value in own.values())):
        raise UserError(f"{path}: $vars must give a single value for each name")
    for include in includes if isinstance(includes, list) else [includes]:
        if not isinstance(include, str):
            raise UserError(f"{path}: $include must list file names")
        try:
            name = expand(include, variables | own)
        except ValueError as cause:
            raise UserError(f"{path}: $include: {cause}") from None
        yield from read_settings(
            find_config(name, path.resolve()), variables, (*chain, path.resolve()), opened
        )
    variables.update(own)
    # A file's lambdas.NAME changes its own lambdas, wherever the two stand.
    for name in sorted(content, key=lambda name: name != "lambdas"):
        if not name.startswith("args."):  # argbind writes its own switches into saved files
            yield Setting(name, content[name], str(path))


def parse_yaml(text: str, origin: str) -> Any:
    """Parse without YAML's guesses: scalars stay text, for their key's type to convert."""
    try:
        node = yaml.compose(text, yaml.SafeLoader)
        return None if node is None else _plain(node, origin, count())
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f"line {mark.line + 1}: " if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise UserError(f"{origin}: {line}not valid YAML: {problem}") from None
    except RecursionError:
        raise UserError(f"{origin}: a YAML anchor contains itself") from None


def _plain(node: yaml.Node, origin: str, visits: Iterator[int]) -> Any:
    if next(visits) > _MOST_VALUES:
        raise UserError(
            f"{origin}: more than {_MOST_VALUES:,} values, with its aliases written out"
        )
    if node.tag not in _PLAIN_TAGS:
        line = node.start_mark.line + 1
        raise UserError(f"{origin}: line {line}: the YAML tag {node.tag} is not allowed")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag == _TAG + "null" else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, origin, visits) for item in node.value]
    merged: dict[str, Any] = {}
    mapping: dict[str, Any] = {}
    for name, item in node.value:
        where, value = f"{origin}: line {name.start_mark.line + 1}", _plain(item, origin, visits)
        if name.tag == _TAG + "merge" and isinstance(value, dict):
            merged |= value
        elif not isinstance(name, yaml.ScalarNode):
            raise UserError(f"{where}: a key must be a single word")
        elif name.value in mapping:
            raise UserError(f"{where}: {name.value} is set twice")
        else:
            mapping[name.value] = value
    return merged | mapping
