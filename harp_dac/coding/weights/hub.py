"""Fetch a model's weights from the Hugging Face Hub, and never its code."""

import re
from pathlib import Path

from harp_dac.coding.weights.dacmodel import CONFIG_FILE, TENSORS_FILE, read_config
from harp_dac.support.errors import UserError

_PREFIX = "hf://"
_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w./-]*))?", re.ASCII)
_STOCK_FILE = "weights.pth"


def is_hub_name(source: str) -> bool:
    """Return whether `source` names a model on the Hub, as OWNER/NAME or OWNER/NAME@REVISION.

    The caller has found no file or folder of that name. A mistyped path looks like a Hub name, and
    should not be sent to a server. So `source` counts as a path if OWNER exists in the working
    directory or it has the extension of a weights file, unless it starts with hf://.
    """
    if source.startswith(_PREFIX):
        return bool(_NAME.fullmatch(source.removeprefix(_PREFIX)))
    is_path = Path(source.partition("/")[0]).exists()
    is_path = is_path or source.endswith((".pth", ".pt", ".ckpt", ".safetensors"))
    return bool(_NAME.fullmatch(source)) and not is_path


def fetch_from_hub(source: str) -> Path:
    """Return the file in the Hub's cache with the weights of `source`, downloaded if need be.

    The repository is a `transformers.DacModel`, or else holds a stock weights.pth.

    Raises:
        UserError: if neither the Hub nor the cache has such a model.
    """
    repository, _, revision = source.removeprefix(_PREFIX).partition("@")
    try:
        config = _fetch(repository, CONFIG_FILE, revision or None)
    except _Unavailable as no_config:
        try:
            return _fetch(repository, _STOCK_FILE, revision or None)
        except _Unavailable:
            raise UserError(
                f"{source}: no such file or folder, and the Hugging Face Hub gave no model of "
                f"that name ({no_config}). Without a network, give the path of a downloaded folder."
            ) from None
    read_config(config, source)  # before the download of what may be a far larger model
    try:
        # The folder's name is the commit, so both files come from the same one.
        return _fetch(repository, TENSORS_FILE, config.parent.name)
    except _Unavailable as cause:
        raise UserError(f"{source}: its {TENSORS_FILE} could not be fetched ({cause})") from None


class _Unavailable(Exception):
    """Neither the Hub nor its cache has the file. The message is the cause."""


def _fetch(repository: str, name: str, revision: str | None) -> Path:
    import huggingface_hub  # here, since it takes a while and few commands need it

    try:
        return Path(huggingface_hub.hf_hub_download(repository, name, revision=revision))
    except Exception as error:  # each version of the library has its own HTTP client's errors
        # The library falls back on its cache if the network is down, but not if a proxy refuses.
        try:
            cached = huggingface_hub.try_to_load_from_cache(repository, name, revision=revision)
        except ValueError:  # the name is not valid
            cached = None
        if isinstance(cached, str):
            return Path(cached)
        raise _Unavailable(type(error).__name__) from None
