"""Training loops around `Harp`. Under torchrun, this file runs them on several processes."""

import re
import sys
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
from harp_dac.method.draws import process_count

# With plain SGD in float64, equal updates agree to rounding.
sgd = partial(torch.optim.SGD, lr=0.01)
BATCHES = [noise(4, 640, seed).double() for seed in range(4)]
OPTIONS = {
    "paper": {},
    "early": {"early_backward": True, "fast_layers": True},
    "sampled": {"subsample": 4, "sample_groups": True, "fast_layers": True},
    "gradient": {"codebook_update": "gradient", "sizes": [4, 5], "fixed_bands": True},
}
DDP_OPTIONS = {
    "static_graph": {"static_graph": True},
    "unused": {"find_unused_parameters": True, "gradient_as_bucket_view": True},
}


def my_losses(fake, real):
    return (fake - real).square().mean()


def documented(start):
    """The example of docs/own-loop.md in which a line begins with `start`."""
    text = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("own-loop", "codecs"))
    examples = re.findall(r"```python\n(.*?)```", text, re.S)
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


def transformers_dac(**keys):
    import transformers

    torch.manual_seed(0)
    ratios = {"downsampling_ratios": [4, 8], "upsampling_ratios": [8, 4]}
    sizes = {"encoder_hidden_size": 4, "decoder_hidden_size": 16, "codebook_size": 16}
    return transformers.DacModel(transformers.DacConfig(**ratios, **sizes, **keys)).train()


def loss_of(out, audio):
    vq = 0.25 * out["vq/commitment_loss"] + out["vq/codebook_loss"]
    return my_losses(out["audio"], audio) + vq + 5 * out["band/loss"]


def train(model, batches, micro_batches=1, call=None, weight_decay=0):
    """Take a step on each batch, zeroing the gradients after the forward pass as DAC does."""
    optimizer = sgd(model.parameters(), weight_decay=weight_decay)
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


def with_trainer(batch, folder):
    """Take two steps on `batch`, of which each process gets its share."""
    import transformers

    model = Harp(transformers_dac(), dropout=0).double()
    arguments = transformers.TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=2,
        per_device_train_batch_size=len(batch) // process_count(),
        optim="sgd",
        learning_rate=0.01,
        report_to=[],
        disable_tqdm=True,
    )
    examples = [{"input_values": audio} for audio in batch]
    from_the_docs("class", "HarpTrainer")(model, arguments, train_dataset=examples).train()
    return state_of(model)


def with_pieces(batches, is_summed=True):
    model = codec()
    groups = harp_dac.StageGroups.for_model(model)
    quantizer = harp_dac.GroupQuantizer(model.quantizer, groups, dropout=0).double()
    harp = harp_dac.HarpLoss(groups).double()
    optimizer = sgd(model.parameters())
    for audio in batches:
        out = harp(model.decoder, quantizer(model.encoder(audio)), audio)
        optimizer.zero_grad()
        ((my_losses(out.audio, audio) + out.loss) / process_count()).backward()
        for parameter in model.parameters():
            if is_summed and process_count() > 1 and parameter.grad is not None:
                dist.all_reduce(parameter.grad)
        optimizer.step()
    return state_of(model)


class Outer(nn.Module):
    """A user's module around `Harp`, as a `LightningModule` is."""

    def __init__(self, harp):
        super().__init__()
        self.harp = harp

    def forward(self, audio):
        return self.harp(audio)


class Checkpointed(Outer):
    """Its own parameter gets the last gradient, after the inner backward pass has ended."""

    def __init__(self, harp):
        super().__init__(harp)
        self.unused = nn.Parameter(torch.zeros(()))

    def forward(self, audio):
        names = ["audio", "vq/commitment_loss", "vq/codebook_loss", "band/loss"]
        outputs = torch.utils.checkpoint.checkpoint(
            lambda x: tuple(map(self.harp(x).get, names)),
            audio + 0 * self.unused,
            use_reentrant=True,
        )
        return dict(zip(names, outputs, strict=True))


def refusal(call):
    try:
        call()
    except RuntimeError as error:
        return str(error)
    return "accepted"


def forms_of_ddp(own, halves):
    """`halves` holds this process's half of each batch, and `own` a group of it alone."""
    found = {}
    for name, keys in DDP_OPTIONS.items():
        model = DistributedDataParallel(Harp(transformers_dac()).double(), **keys)
        found[name] = train(model, halves[:3], weight_decay=0.1)

    model = Harp(transformers_dac()).double()
    train(DistributedDataParallel(Checkpointed(model)), halves[:3], weight_decay=0.1)
    found["reentrant"] = state_of(model)

    for name, outer in ("loaded", lambda harp: harp), ("loaded within", Outer):
        state = wrapped(seed=5, process_group=own)
        train(state, BATCHES[:1])
        model = Harp(codec(seed=1 + dist.get_rank())).double()
        if dist.get_rank() == 0:
            model.load_state_dict(state.state_dict())
        train(DistributedDataParallel(outer(model)), halves[1:3])
        found[name] = state_of(model)

    found["own group"] = train(DistributedDataParallel(wrapped(), process_group=own), halves[:2])
    return found


def refusals(halves):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    def under_join():
        model = DistributedDataParallel(wrapped())
        with model.join():
            train(model, halves[: 1 + dist.get_rank()])

    def sharded(part):
        model = Harp(transformers_dac())
        fully_shard(model.get_submodule(part), mesh=init_device_mesh("cpu", (2,)))
        model(halves[0].float())

    unsynced = DistributedDataParallel(Harp(rvq_codec(sync_codebook=False)))
    return {
        "under join": refusal(under_join),
        "under FSDP": refusal(lambda: sharded("")),
        "cannot train under FSDP": refusal(lambda: sharded("model.decoder")),
        "outside DistributedDataParallel": refusal(lambda: wrapped()(halves[0])),
        "sync_codebook=True": refusal(lambda: train(unsynced, [x.float() for x in halves])),
        "weights differ": refusal(lambda: with_pieces(halves, is_summed=False)),
    }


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
    found["pieces"] = with_pieces(own[:2])
    return found


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    own = [audio.chunk(2)[rank] for audio in BATCHES]
    alone = [dist.new_group([each]) for each in range(2)][rank]
    found = plain_loops(own) | forms_of_ddp(alone, own)
    found["refusals"] = refusals(own)
    found["accelerate"] = with_accelerate(own, 2)
    found["trainer"] = with_trainer(BATCHES[0], f"{sys.argv[1]}/trainer")
    found["lightning"] = with_lightning(own[:2], 2)
    torch.save(found, f"{sys.argv[1]}/{rank}.pth")
    dist.destroy_process_group()
