"""Read argbind's YAML config files safely, together with the files that they include."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, cast

import yaml

from harp_dac.config.values import RawValue, expand
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.text import read_text

_PACKAGE = Path(__file__).resolve().parents[1]
SHIPPED_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
"""The folder that holds the shipped `conf/`: the package in a wheel, or the root of a checkout."""
SHIPPED_CONFIGS = """
    ablations/band-weight-400 ablations/dropout-only ablations/fixed-bands
    ablations/gradient-codebooks ablations/no-cumulative ablations/no-stop-gradient
    ablations/rectangular-bands ablations/shelf-only base bscodec44k cpu dac44k demo demo-dac
    finetune44k finetune44k-fast-decoder finetune44k-low-frame-rate finetune44k-low-latency
    finetune-mimi finetune-mimi-cpu
    harp16k harp24k harp44k harp44k-fast harp44k-ordered harp44k-released harp44k-semantic
    narrow quick quick-ordered small smoke study
""".split()
"""Their names. Any other file in a checkout's `conf/` is the user's own."""

_MAX_VALUES = 200_000
_MAX_BYTES = 2**22
_MAX_FILES = 1000
_MAX_DEPTH = 100
_ODD_SPACE = "[\xa0\u2000-\u200b\u202f\u205f\u3000]"
# A file's name may hold such a space, but YAML would misread one at these places.
_MISPLACED_SPACE = re.compile(f"(^-?|:){_ODD_SPACE}|{_ODD_SPACE}(#|$)")
_TAG = "tag:yaml.org,2002:"


@dataclass(frozen=True)
class Setting:
    """One key and its value as the user wrote them, before any check.

    Attributes:
        name: The key's name, with its scope if it has one.
        raw: The value: text, None, or lists and dicts of those.
        origin: The path of the file that sets it, or "the command line". Errors name it.
        shipped: The outermost shipped config through which it came, or "" if it is the user's own.
    """

    name: str
    raw: RawValue
    origin: str
    shipped: str = ""


def find_config(name: str, included_by: Path | None = None) -> Path:
    """Return the path of the config file that the user wrote as `name`.

    The file is looked for beside the including file `included_by` and in the folders above it, then
    in the working directory, then among the shipped configs. The folders above count because DAC
    writes its includes relative to the root of its repository.

    Raises:
        UserError: If there is no such file.
    """
    roots = [Path(), SHIPPED_ROOT]
    if included_by:
        roots = [*included_by.parents, *roots]
    for root in roots:
        if (root / name).is_file():
            return root / name
    shipped = [
        str(path.relative_to(SHIPPED_ROOT)) for path in (SHIPPED_ROOT / "conf").rglob("*.yml")
    ]
    where = f"{included_by}: $include " if included_by else ""
    raise UserError(f"{where}{name}: no such config file.{suggestion(name, shipped)}")


def read_settings(
    path: Path,
    variables: dict[str, str],
    chain: tuple[Path, ...] = (),
    opened: Iterator[int] | None = None,
) -> Iterator[Setting]:
    """Yield the settings of a config file's includes, then its own, so that later ones win.

    Args:
        path: The config file.
        variables: What `$NAME` expands to. The `$vars` of each file are added to it in place.
        chain: The files that include this one, outermost first. Only the recursion passes it.
        opened: A counter of the files read so far. Only the recursion passes it.

    Raises:
        UserError: If a file is missing, malformed or too large, or if the includes form a cycle.
    """
    resolved = path.resolve()
    if resolved in chain:
        raise UserError("$include cycle: " + " -> ".join(map(str, (*chain, resolved))))
    if opened is None:
        opened = count(1)
    if next(opened) > _MAX_FILES or len(chain) > _MAX_DEPTH:
        raise UserError(
            f"{path}: $include reads over {_MAX_FILES} files, or over {_MAX_DEPTH} deep"
        )

    content = _read_mapping(path)
    own_variables = _checked_variables(content.pop("$vars", None) or {}, path)
    includes = content.pop("$include", None) or []
    if not isinstance(includes, list):
        includes = [includes]
    for include in includes:
        if not isinstance(include, str):
            raise UserError(f"{path}: $include must list file names")
        try:
            name = expand(include, variables | own_variables)
        except ValueError as cause:
            raise UserError(f"{path}: $include: {cause}") from None
        yield from read_settings(find_config(name, resolved), variables, (*chain, resolved), opened)
    variables.update(own_variables)

    shipped = next(filter(None, map(_shipped_name, (*chain, resolved))), "")
    # `lambdas` comes first, so that the file's `lambdas.NAME` changes it wherever the two stand.
    for name in sorted(content, key=lambda name: name != "lambdas"):
        if not name.startswith("args."):  # argbind writes its own switches into saved files.
            yield Setting(name, content[name], str(path), shipped)


def _shipped_name(path: Path) -> str:
    """Return the name of the shipped config at `path`, in this package or a checkout, or ""."""
    root, _, name = str(path).removesuffix(".yml").rpartition("/conf/")
    is_ours = Path(root) == SHIPPED_ROOT or Path(root, _PACKAGE.name).is_dir()
    return f"conf/{name}.yml" if is_ours and name in SHIPPED_CONFIGS else ""


def parse_yaml(text: str, origin: str) -> RawValue:
    """Parse YAML into lists and dicts, but leave every scalar except null as text.

    YAML's own rules would read `no` as false, `010` as 8 and `1e-4` as text. Here the type of
    the key decides later. `origin` is the file or flag that errors name.

    Raises:
        UserError: If the YAML is invalid or too large, repeats a key, or has a custom tag.
    """
    try:
        value: RawValue = yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f"line {mark.line + 1}: " if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        kind = "" if isinstance(error, _Refused) else "not valid YAML: "
        raise UserError(f"{origin}: {line}{kind}{problem}") from None
    return value


class _Refused(yaml.MarkedYAMLError):
    """The YAML is valid, but no config."""

    def __init__(self, problem: str, mark: Any = None):
        super().__init__(problem=problem, problem_mark=mark)


class _TextLoader(yaml.SafeLoader):
    """A safe loader that keeps scalars as text, and refuses repeated keys and excessive sizes."""

    def __init__(self, text: str):
        super().__init__(text)
        self._depth = 0
        self._values = 0
        self._sizes: dict[yaml.Node, int] = {}  # An alias counts as all the values of its anchor.

    def scan_plain(self) -> yaml.ScalarToken:
        token: yaml.ScalarToken = super().scan_plain()
        if _MISPLACED_SPACE.search(token.value):
            raise _Refused(
                f"{token.value[:60]!r} has a no-break or other special space, as text from a web "
                "page may. Type a plain space there.",
                token.start_mark,
            )
        return token

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        is_alias = self.check_event(yaml.AliasEvent)
        before = self._values
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise _Refused(f"its values are nested more than {_MAX_DEPTH} deep")
        node = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias and node not in self._sizes:
            raise _Refused("a YAML anchor contains itself", node.start_mark)
        self._values += self._sizes[node] if is_alias else 1
        self._sizes[node] = self._values - before
        if self._values > _MAX_VALUES:
            raise _Refused(f"more than {_MAX_VALUES:,} values, with its aliases written out")
        return node

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        names = set()
        for name, _ in node.value:
            if not isinstance(name, yaml.ScalarNode) or name.tag == f"{_TAG}null":
                raise _Refused("a key must be a single word", name.start_mark)
            if name.value in names:
                raise _Refused(f"{name.value} is set twice", name.start_mark)
            names.add(name.value)
        return node

    def construct_object(self, node: yaml.Node, deep: bool = False) -> object:
        tag = node.tag.removeprefix(_TAG)
        if tag in ("int", "float", "bool", "timestamp", "value"):
            return self.construct_scalar(cast(yaml.ScalarNode, node))
        if tag == "python/tuple":  # argbind writes these.
            node.tag = f"{_TAG}seq"
        elif tag not in ("str", "null", "seq", "map"):
            raise _Refused(f"the YAML tag {node.tag} is not allowed", node.start_mark)
        return super().construct_object(node, deep)


def _read_mapping(path: Path) -> dict[str, RawValue]:
    if path.stat().st_size > _MAX_BYTES:
        raise UserError(f"{path}: a config may hold {_MAX_BYTES // 2**20} MB at most")
    content = parse_yaml(read_text(path), str(path))
    if content is None:
        raise UserError(f"{path}: the file holds no settings")
    if not isinstance(content, dict):
        raise UserError(f"{path}: expected lines of 'key: value'")
    return content


def _checked_variables(raw: RawValue, path: Path) -> dict[str, str]:
    if not (isinstance(raw, dict) and all(isinstance(value, str) for value in raw.values())):
        raise UserError(f"{path}: $vars must give a single value for each name")
    return {name: str(value) for name, value in raw.items()}
