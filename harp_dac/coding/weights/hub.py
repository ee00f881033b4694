"""Fetch a model's weights from the Hugging Face Hub, and never its code."""

import errno
import os
import re
from pathlib import Path

import huggingface_hub
from huggingface_hub import errors

from harp_dac.coding.weights.dacmodel import CONFIG_FILE
from harp_dac.coding.weights.files import STOCK_FILE, files_of, is_index, weights_names
from harp_dac.coding.weights.seanets import CARD_FILE
from harp_dac.support.errors import UserError

PREFIX = "hf://"
# These owners publish the codecs and speech models that we read, and need no `PREFIX`.
_PUBLISHERS = (
    "descript",
    "facebook",
    "hubertsiuzdak",
    "kyutai",
    "laion",
    "microsoft",
    "openai",
    "parler-tts",
)
_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w./-]*))?", re.ASCII)
_FILE_ENDINGS = (".pth", ".pt", ".ckpt", ".bin", ".safetensors", ".json")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_hub_name(source: str) -> bool:
    """Return whether `source`, which is no file or folder, names a model on the Hub.

    OWNER/NAME[@REVISION] looks just like a mistyped path, for which a stranger could supply
    weights. So it needs hf:// before it, unless OWNER is a known publisher or the model is in the
    Hub's cache already, and the working directory has nothing called OWNER.
    """
    if source.startswith(PREFIX):
        return is_known(source)
    owner = source.partition("/")[0]
    if not _NAME.fullmatch(source) or os.path.lexists(owner) or source.endswith(_FILE_ENDINGS):
        return False
    return owner in _PUBLISHERS or is_known(source)


def is_known(source: str) -> bool:
    """Return whether `source` is certainly a name on the Hub, by its hf:// or by the cache."""
    match = _NAME.fullmatch(source.removeprefix(PREFIX))
    if not match or source.startswith(PREFIX):
        return bool(match)
    return any(_cached(match[1], name, match[2]) for name in (CONFIG_FILE, *weights_names()))


def prefix_hint(source: str) -> str:
    """Return a sentence on how to ask the Hub for `source`, or "" if no model has such a name."""
    is_possible = _NAME.fullmatch(source) and not source.endswith(_FILE_ENDINGS)
    return f" For a model on the Hugging Face Hub, write {PREFIX}{source}." if is_possible else ""


def fetch_from_hub(source: str) -> Path:
    """Return the file in the Hub's cache that `find_weights` would find in a copy of `source`.

    It is downloaded if need be, with its config, its card and the shards that hold a codec.

    Raises:
        UserError: if neither the Hub nor the cache has such a file.
    """
    repository = _Repository(source)
    repository.fetch(CONFIG_FILE)
    for name in weights_names():
        if path := repository.fetch(name):
            break
    else:
        raise repository.refusal(f"the repository has no {STOCK_FILE} and no transformers model")
    if path.name != STOCK_FILE:
        repository.fetch(CARD_FILE)
    for shard in files_of(path) if is_index(path) else ():
        if not repository.fetch(shard.name):
            raise repository.refusal(f"the repository lacks the shard {shard.name}")
    return path


def explain(error: BaseException | None) -> str | None:
    """Return why a download failed, if `error` or one of its causes is a known failure."""
    if error is None:
        return None
    if isinstance(error, errors.GatedRepoError):
        return (
            "the repository is gated. Accept its terms on its page at the Hugging Face Hub, and "
            "log in with `hf auth login` or HF_TOKEN."
        )
    if isinstance(error, errors.RepositoryNotFoundError):
        return (
            "the Hugging Face Hub has no such repository. If it is private, log in with "
            "`hf auth login` or HF_TOKEN."
        )
    if isinstance(error, errors.RevisionNotFoundError):
        return "the repository has no such revision"
    if isinstance(error, errors.HfHubHTTPError):
        return None
    # Xet's downloader gives the system's error only as text.
    if getattr(error, "errno", None) in _NO_ROOM or os.strerror(errno.ENOSPC) in str(error):
        return (
            f"no space is left for the download in {huggingface_hub.constants.HF_HUB_CACHE}. "
            "Free some, or set HF_HOME to a folder on another disk."
        )
    # Each version of the library has another HTTP client, so its errors go by name.
    is_offline = isinstance(error, errors.LocalEntryNotFoundError | ConnectionError | TimeoutError)
    if is_offline or re.search("Connect|Proxy|Timeout|Network", type(error).__name__):
        return (
            "the Hugging Face Hub cannot be reached, and its cache lacks the model. Without a "
            "network, download the model elsewhere and give its folder."
        )
    return explain(error.__cause__)


class _Repository:
    """The files of one commit. After a failure of the Hub, only its cache is asked."""

    def __init__(self, source: str):
        self._source = source
        self._name, _, revision = source.removeprefix(PREFIX).partition("@")
        self._revision = revision or None
        self._failure: str | None = None

    def fetch(self, name: str) -> Path | None:
        """Return the file `name` in the cache, or None if it cannot be had."""
        path = None
        try:
            if not self._failure:
                path = huggingface_hub.hf_hub_download(self._name, name, revision=self._revision)
        except Exception as error:
            is_absent = isinstance(error, errors.EntryNotFoundError | FileNotFoundError)
            if is_absent and not isinstance(error, errors.LocalEntryNotFoundError):
                return None
            first_line = str(error).strip().partition("\n")[0]
            self._failure = explain(error) or f"the download failed: {first_line}"
        # The library falls back on its cache if the network is down, but not if a proxy refuses.
        path = path or _cached(self._name, name, self._revision)
        if path is None:
            return None
        self._revision = Path(path).parents[name.count("/")].name  # the commit
        return Path(path)

    def refusal(self, otherwise: str) -> UserError:
        """Return the error for the Hub's failure, or if it has not failed, for `otherwise`."""
        return UserError(f"{self._source}: {self._failure or otherwise}")


def _cached(repository: str, name: str, revision: str | None) -> str | None:
    try:
        path = huggingface_hub.try_to_load_from_cache(repository, name, revision=revision)
    except ValueError:  # The name is not valid.
        return None
    return path if isinstance(path, str) else None
