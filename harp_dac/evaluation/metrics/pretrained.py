"""Load and run the Hugging Face models that KAD and the word error rate need.

No code from a model's repository is run, and torch's and transformers' settings are restored.
"""

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar, cast

import torch

from harp_dac.coding.weights import hub
from harp_dac.data.audio.decoding import file_stamp
from harp_dac.kernels.precision import tf32
from harp_dac.support.devices import choose_device, out_of_memory
from harp_dac.support.errors import UserError

if TYPE_CHECKING:
    from transformers import PreTrainedModel

Model = TypeVar("Model", bound="PreTrainedModel")


def require_extra(flag: str, extra: str, *packages: str) -> None:
    """If any of `packages` is missing, raise a `UserError` that `flag` needs the pip `extra`."""
    if not all(map(importlib.util.find_spec, packages)):
        raise UserError(f"{flag} needs an extra: in the checkout, pip install '.[{extra}]'")


class Pretrained:
    """A Hugging Face model that the user named, with the means to load it and to run it.

    Args:
        flag: The flag that named the model, for error messages.
        source: The model's hub name, its folder, or a file in that folder.
        wanted: What the flag takes, for error messages, such as "a Whisper model".
        device: "auto", "cpu" or "cuda".

    Attributes:
        location: What to pass to `from_pretrained`.
        model_type: The architecture that its config.json names, such as "whisper".
        version: The hub's commit, or the sizes and dates of the folder's files.

    Raises:
        UserError: if the model's config cannot be downloaded or read.
    """

    def __init__(self, flag: str, source: str, wanted: str, device: str):
        import transformers

        self.flag = flag
        self.source = source
        self.wanted = wanted
        self.location = os.path.expanduser(source)
        if os.path.isfile(self.location):  # The config lies beside these weights.
            self.location = os.path.dirname(os.path.abspath(self.location))
        is_folder = os.path.isdir(self.location)
        if not is_folder:
            if not hub.is_hub_name(source):
                hint = hub.prefix_hint(source) or " A hub name is like openai/whisper-small."
                raise UserError(f"{flag} {source}: no such folder.{hint}")
            self.location = source.removeprefix(hub.PREFIX)
        self.device = choose_device(device)
        with self.loading():
            config, _ = transformers.PreTrainedConfig.get_config_dict(self.location)
            if "model_type" not in config:
                raise ValueError("it has no config.json that names a model_type")
            self.model_type = str(config["model_type"])
            if is_folder:
                paths = sorted(entry.path for entry in os.scandir(self.location) if entry.is_file())
                self.version = " ".join(map(file_stamp, paths))
            else:
                config_file = transformers.utils.cached_file(self.location, "config.json")
                self.version = os.path.basename(os.path.dirname(str(config_file)))

    def refusal(self, cause: str) -> UserError:
        """Return the error which says that the model cannot be used, for the given `cause`."""
        return UserError(f"{self.flag} {self.source}: cannot load {self.wanted}: {cause}")

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Within this context, any exception becomes a one-line `UserError` about this model."""
        try:
            with _quiet(), torch.random.fork_rng(devices=[]):
                yield
        except UserError:
            raise
        except Exception as error:  # The hub's client, safetensors and json each raise their own.
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise self.refusal(hub.explain(error) or cause) from None

    def load(self, architecture: type[Model], used: tuple[str, ...] = ("",)) -> Model:
        """Return the model as the transformers class `architecture`, in fp32 and on the CPU.

        A `UserError` is raised if the files lack a weight whose name starts with one of the
        prefixes in `used`, because transformers would fill it with random numbers.
        """
        with self.loading():
            loaded = architecture.from_pretrained(
                self.location, output_loading_info=True, weights_only=True, dtype=torch.float32
            )
        model, report = cast("tuple[Model, dict[str, list[str]]]", loaded)
        missing = sorted(name for name in report["missing_keys"] if name.startswith(used))
        if missing:
            raise self.refusal(f"the weight {missing[0]} is missing")
        return model.eval()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Within this context a model runs in fp32 without gradients, whatever the caller has set.

        A lack of memory becomes a `UserError`.
        """
        advice = f"Use a smaller model than {self.flag} {self.source}, or --device cpu."
        with (
            _quiet(),
            out_of_memory(advice),
            torch.no_grad(),
            torch.autocast(self.device.type, enabled=False),
            torch.autocast("cpu", enabled=False),  # Spectrograms are always made on the CPU.
            tf32(False),
            # wav2vec2 draws random numbers for layer dropout even in eval mode.
            torch.random.fork_rng(devices=[]),
        ):
            yield


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide transformers' advice on its own interfaces, which our users cannot act on."""
    from transformers import logging

    verbosity = logging.get_verbosity()
    had_bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
