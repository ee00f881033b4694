"""The reference implementations that the trainer is tested and timed against.

They use unmodified `dac` modules and nothing of `harp_dac.method`. Keep them plain and slow.
"""

from collections.abc import Callable, Sequence

import dac
import torch
import torchaudio
from audiotools import AudioSignal
from dac.nn.loss import GANLoss, L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss
from torch import Tensor, nn

from harp_dac.config import sections
from harp_dac.config.resolve import Config

M = 80  # the paper's number of mel bins
BETA = 0.3  # the paper's floor under each band's weights


def literal_algorithm_1(
    model: dac.DAC, x: Tensor, n: int, sizes: Sequence[int], mu: Tensor, sigma: Tensor
) -> dict[str, Tensor]:
    """Run the paper's Algorithm 1 line by line, with the paper's names.

    Args:
        model: a stock DAC.
        x: audio [batch, 1, samples].
        n: the number of active groups, the same for all examples.
        sizes: the number of RVQ stages in each group.
        mu: each band's centre [groups], in mel bins.
        sigma: each band's width [groups], in mel bins.

    Returns:
        The decode of the active groups as `audio`, and the scalars `band/loss`,
        `vq/commitment_loss` and `vq/codebook_loss`.
    """
    to_mel = torchaudio.transforms.MelSpectrogram(model.sample_rate, 1024, hop_length=256, n_mels=M)
    to_mel = to_mel.to(x)
    m = torch.arange(M, device=x.device)
    stages = iter(model.quantizer.quantizers)

    def mel(audio: Tensor) -> Tensor:
        return torch.log(to_mel(audio[:, 0]) + 1e-5)

    def G(latent: Tensor) -> Tensor:
        return model.decoder(latent)[..., : x.shape[-1]]

    z = model.encoder(model.preprocess(x, model.sample_rate))
    r = z
    z_hat = z_prev = torch.zeros_like(z)
    x_prev = band = commitment = codebook = x.new_zeros(())
    for k in range(n):
        for _ in range(sizes[k]):
            q, commitment_l, codebook_l, _, _ = next(stages)(r)
            r = r - q
            z_hat = z_hat + q
            commitment = commitment + commitment_l.mean()
            codebook = codebook + codebook_l.mean()
        z_k = z_hat - z_prev
        x_curr = G(z_hat)
        x_k = G(z_prev.detach() + z_k) - x_prev.detach()
        w = BETA + (1 - BETA) * torch.exp(-((m - mu[k]) ** 2) / (2 * sigma[k] ** 2))
        w = w / w.sum()
        band = band + (w[:, None] * (mel(x_k) - mel(x[..., : x_k.shape[-1]])).abs()).mean()
        z_prev = z_hat
        x_prev = x_curr
    return {
        "audio": x_curr,
        "band/loss": band,
        "vq/commitment_loss": commitment,
        "vq/codebook_loss": codebook,
    }


class ReferenceTrainer:
    """A plain trainer that follows DAC's training script, as a reference for tests and benchmarks.

    The generator's forward pass is `DAC.forward` for stock DAC, or `literal_algorithm_1` for HARP.
    The random seed of `config` is set as torch's global seed. `wrap` may put the generator in a
    module that has the same call, as a user does with `Harp`.
    """

    def __init__(
        self,
        config: Config,
        device: torch.device,
        wrap: Callable[[nn.Module], nn.Module] | None = None,
    ):
        self.lambdas = config.run.lambdas
        torch.manual_seed(config.run.seed)
        self.generator = dac.DAC(**config.arguments(sections.DAC)).to(device)
        if wrap:
            self.generator = wrap(self.generator)
        rate = {"sample_rate": self.generator.sample_rate}
        self.discriminator = dac.model.Discriminator(
            **config.arguments(sections.Discriminator) | rate
        )
        self.gan_loss = GANLoss(self.discriminator.to(device))
        self.losses = {
            "stft/loss": MultiScaleSTFTLoss(**config.arguments(MultiScaleSTFTLoss)),
            "mel/loss": MelSpectrogramLoss(**config.arguments(MelSpectrogramLoss)),
            "waveform/loss": L1Loss(),
        }
        K = config.values["StageGroups.n_groups"] or 4
        self.sizes = [
            len(part) for part in torch.arange(self.generator.n_codebooks).tensor_split(K)
        ]
        self.mu = nn.Parameter(torch.tensor([M * (k + 0.5) / K for k in range(K)], device=device))
        self.sigma = nn.Parameter(torch.full((K,), M / (3 * K), device=device))
        groups: list[dict[str, object]] = [
            {"params": list(self.generator.parameters())},
            {"params": [self.mu, self.sigma], "weight_decay": 0.0},
        ]
        self.optimizer_g = torch.optim.AdamW(
            groups, **config.arguments(sections.AdamW, "generator")
        )
        self.optimizer_d = torch.optim.AdamW(
            self.discriminator.parameters(), **config.arguments(sections.AdamW, "discriminator")
        )
        gamma = config.values["ExponentialLR.gamma"]
        self.schedulers = [
            torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma)
            for optimizer in (self.optimizer_g, self.optimizer_d)
        ]

    def step(self, x: Tensor, n_groups: Sequence[int] | None = None) -> dict[str, Tensor]:
        """Update the discriminator and then the generator.

        Args:
            x: audio [batch, 1, samples].
            n_groups: each example's number of active groups, for Algorithm 1. Without it, this is
                stock DAC's step.

        Returns:
            The losses and gradient norms, by the names that the trainer logs.
        """
        rate = self.generator.sample_rate
        out = self.generator(x, rate) if n_groups is None else self._mixed_batch(x, n_groups)
        recons = AudioSignal(out["audio"], rate)
        signal = AudioSignal(x[..., : recons.signal_length], rate)
        logs = {name: value for name, value in out.items() if "loss" in name}

        logs["adv/disc_loss"] = self.gan_loss.discriminator_loss(recons, signal)
        self.optimizer_d.zero_grad()
        logs["adv/disc_loss"].backward()
        logs["other/grad_norm_d"] = nn.utils.clip_grad_norm_(self.discriminator.parameters(), 10.0)
        self.optimizer_d.step()

        logs |= {name: loss(recons, signal) for name, loss in self.losses.items()}
        logs["adv/gen_loss"], logs["adv/feat_loss"] = self.gan_loss.generator_loss(recons, signal)
        logs["loss"] = sum(w * logs[name] for name, w in self.lambdas.items() if name in logs)
        self.optimizer_g.zero_grad()
        logs["loss"].backward()
        parameters = [*self.generator.parameters(), self.mu, self.sigma]
        logs["other/grad_norm"] = nn.utils.clip_grad_norm_(parameters, 1e3)
        self.optimizer_g.step()
        for scheduler in self.schedulers:
            scheduler.step()
        return {name: value.detach() for name, value in logs.items()}

    def _mixed_batch(self, x: Tensor, n_groups: Sequence[int]) -> dict[str, Tensor]:
        """Run `literal_algorithm_1` once for each number of active groups, and join the results."""
        totals: dict[str, Tensor] = {}
        audio: dict[int, Tensor] = {}
        for n in sorted(set(n_groups)):
            rows = [row for row, count in enumerate(n_groups) if count == n]
            out = literal_algorithm_1(self.generator, x[rows], n, self.sizes, self.mu, self.sigma)
            audio |= dict(zip(rows, out.pop("audio"), strict=True))
            for name, loss in out.items():
                totals[name] = totals.get(name, 0) + loss * len(rows) / len(x)
        return totals | {"audio": torch.stack([audio[row] for row in range(len(x))])}
