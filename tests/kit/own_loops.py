"""Training loops around `Harp`. Under torchrun, this file runs them on several processes."""

import re
import sys
import warnings
from contextlib import nullcontext
from functools import partial

import dac
import torch
import torch.distributed as dist
from codecs_for_tests import lively_dac
from helpers import ROOT, noise, tiny_dac
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import harp_dac
from harp_dac import Harp

# With plain SGD in float64, equal updates agree to rounding.
sgd = partial(torch.optim.SGD, lr=0.01)
BATCHES = [noise(4, 640, seed).double() for seed in range(4)]
OPTIONS = {
    "paper": {},
    "early": {"early_backward": True, "fast_layers": True},
    "sampled": {"subsample": 4, "sample_groups": True, "fast_layers": True},
    "gradient": {"codebook_update": "gradient", "sizes": [4, 5], "fixed_bands": True},
}


def my_losses(fake, real):
    return (fake - real).square().mean()


def documented(start):
    """The example of docs/own-loop.md in which a line begins with `start`."""
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-loop.md").read_text(), re.S)
    (example,) = [text for text in examples if re.search(f"^{re.escape(start)}", text, re.M)]
    return example


def from_the_docs(kind, name):
    scope = {"torch": torch, "dac": dac, "harp_dac": harp_dac, "my_losses": my_losses}
    exec(documented(f"{kind} {name}"), scope)
    return scope[name]


def codec(**kwargs):
    return lively_dac(**kwargs).double().train()


def wrapped(**options):
    return Harp(codec(), **options).double()


def loss_of(out, audio):
    vq = 0.25 * out["vq/commitment_loss"] + out["vq/codebook_loss"]
    return my_losses(out["audio"], audio) + vq + 5 * out["band/loss"]


def train(model, batches, micro_batches=1, call=None):
    """Take a step on each batch, zeroing the gradients after the forward pass as DAC does."""
    optimizer = sgd(model.parameters())
    for batch in batches:
        for index, audio in enumerate(batch.chunk(micro_batches), 1):
            is_last = index == micro_batches
            with nullcontext() if is_last else getattr(model, "no_sync", nullcontext)():
                out = (model if call is None else call)(audio)
                if index == 1:
                    optimizer.zero_grad()
                (loss_of(out, audio) / micro_batches).backward()
        optimizer.step()
    return state_of(getattr(model, "module", model))


def state_of(model):
    state = model.state_dict()
    return {name: t.double().clone() for name, t in state.items() if "_extra_state" not in name}


def rvq_codec(channels=1, **options):
    from vector_quantize_pytorch import ResidualVQ

    torch.manual_seed(0)
    encoder = nn.Conv1d(channels, 12, 32, 32)
    rvq = ResidualVQ(dim=12, num_quantizers=4, codebook_size=8, codebook_dim=6, **options)
    decoder = nn.Sequential(nn.ConvTranspose1d(12, channels, 32, 32), nn.Tanh())
    return from_the_docs("class", "ResidualVQCodec")(encoder, rvq, decoder, 16000, 32)


def with_lightning(batches, devices):
    """The change of each tensor. audiotools allows only float32."""
    import lightning

    torch.manual_seed(0)
    discriminator = dac.model.Discriminator([], [], [64], bands=[(0, 0.15)])
    module = from_the_docs("class", "HarpGan")(tiny_dac(), discriminator, sgd)
    start = state_of(module)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=devices,
        strategy="ddp_find_unused_parameters_true" if devices > 1 else "auto",
        max_epochs=1,
        use_distributed_sampler=False,
        barebones=True,
    )
    trainer.fit(module, torch.utils.data.DataLoader([b.float() for b in batches], batch_size=None))
    return {name: tensor - start[name] for name, tensor in state_of(module).items()}


def with_accelerate(batches, micro_batches):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=micro_batches)
    loop = from_the_docs("def", "train_with_accelerate")
    return state_of(loop(accelerator, codec(), sgd, batches))


def warnings_of_pieces(own, is_summed=False, **options):
    model = lively_dac().train()
    groups = harp_dac.StageGroups.for_model(model)
    quantizer = harp_dac.GroupQuantizer(model.quantizer, groups, **options)
    harp = harp_dac.HarpLoss(groups)
    optimizer = sgd(model.parameters())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        for audio in own[:2]:
            out = harp(model.decoder, quantizer(model.encoder(audio.float())), audio.float())
            (my_losses(out.audio, audio) + out.loss).backward()
            for parameter in model.parameters():
                if is_summed and parameter.grad is not None:
                    dist.all_reduce(parameter.grad)
            optimizer.step()
    return " ".join(str(w.message) for w in caught if w.category is RuntimeWarning)


def plain_loops(own):
    found = {
        name: train(DistributedDataParallel(wrapped(**OPTIONS[name])), own) for name in OPTIONS
    }
    # Only one step, since two entries can get the same vector, and rounding then chooses one.
    found["revived"] = train(DistributedDataParallel(wrapped(revive_below=0.5)), own[:1])
    found["accumulated"] = train(DistributedDataParallel(wrapped(dropout=0)), own, 2)

    model = DistributedDataParallel(wrapped())
    found["checkpointed"] = train(
        model, own, call=partial(torch.utils.checkpoint.checkpoint, model, use_reentrant=False)
    )

    model = DistributedDataParallel(wrapped(dropout=1))
    groups = []
    for audio in own:
        out = model(audio)
        my_losses(out["audio"], audio).backward()  # without the band loss
        groups += out["n_groups"].tolist()
        if dist.get_rank() == 0:  # as DAC's script writes its samples
            with torch.no_grad():
                model.eval()(audio)
            model.train()
    found["groups"] = groups

    model = DistributedDataParallel(wrapped())
    before = state_of(model.module)
    audio = own[0] * (torch.nan if dist.get_rank() else 1)
    loss_of(model(audio), audio).backward()
    found["after_nan"] = [k for k, t in state_of(model.module).items() if not t.equal(before[k])]

    floats = [audio.float() for audio in own]
    found["rvq"] = train(DistributedDataParallel(Harp(rvq_codec(sync_codebook=True))), floats)
    try:
        train(DistributedDataParallel(Harp(rvq_codec(sync_codebook=False))), floats)
    except RuntimeError as error:
        found["unsynced"] = str(error)

    reduced = {"all_reduce": dist.all_reduce}
    found["pieces"] = [
        warnings_of_pieces(own, **options)
        for options in ({}, {"codebook_update": "gradient"}, reduced, reduced | {"is_summed": True})
    ]
    return found


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    own = [audio.chunk(2)[rank] for audio in BATCHES]
    found = plain_loops(own)
    found["accelerate"] = with_accelerate(own, 2)
    found["lightning"] = with_lightning(own[:2], 2)
    torch.save(found, f"{sys.argv[1]}/{rank}.pth")
    dist.destroy_process_group()
