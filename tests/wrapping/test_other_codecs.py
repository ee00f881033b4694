"""`Harp` around codecs that are not DACs, by the adapters that the docs give."""

import numpy as np
import pytest
import torch
import transformers
from helpers import assert_same_tensors, noise
from own_loops import loss_of, rvq_codec, state_of, train
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchaudio.transforms import MelSpectrogram

from harp_dac import Harp


def stereo(length=1280):
    return torch.cat([noise(4, length), 0.3 * noise(4, length, seed=1)], 1)


class EncodecCodec(torch.nn.Module):
    """An adapter that a user would have written before `Harp` knew EnCodec."""

    def __init__(self, model):
        super().__init__()
        self.encoder, self.quantizer, self.decoder = model.encoder, model.quantizer, model.decoder
        self.sample_rate, self.hop_length = model.config.sampling_rate, model.config.hop_length
        self.n_codebooks = len(model.quantizer.layers)
        self.codebook_size = model.config.codebook_size
        self.train()

    def quantize(self, z):
        residual = z
        for layer in self.quantizer.layers:
            codes = layer.encode(residual)
            entries = layer.decode(codes)
            loss = (residual - entries).square().mean((1, 2))
            output = residual + (entries - residual).detach()
            residual = residual - entries
            yield output, codes, loss


def encodec(channels):
    torch.manual_seed(0)
    config = transformers.EncodecConfig(
        target_bandwidths=[20.0],
        sampling_rate=16000,
        audio_channels=channels,
        hidden_size=8,
        num_filters=2,
        upsampling_ratios=[8, 4],
        codebook_size=16,
        num_lstm_layers=1,
    )
    model = transformers.EncodecModel(config).eval()
    for layer in model.quantizer.layers:
        layer.codebook.embed.normal_(0, 0.1)
    return model


class Rounding(nn.Module):
    """A codec whose three stages round ever finer, at the frame rates of `strides`."""

    sample_rate, n_codebooks = 8000, 3

    def __init__(self, strides=(1, 1, 1), finish=lambda x, q: x + (q - x).detach()):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Conv1d(2, 4, 16, 16)
        self.decoder = nn.Sequential(nn.ConvTranspose1d(4, 2, 16, 16), nn.Tanh())
        self.strides, self.finish, self.hop_length = strides, finish, 16 * strides[0]

    def quantize(self, z):
        for stride, scale in zip(self.strides, (20, 60, 200), strict=True):
            pooled = nn.functional.avg_pool1d(z, stride)
            output = self.finish(pooled, (pooled * scale).round() / scale)
            z = z - output.detach().repeat_interleave(stride, -1)
            yield (
                output,
                (output[:, 0] * scale).long(),
                (pooled - output.detach()).square().mean((1, 2)),
            )


def by_the_formula(codec, audio, n_groups, bands):
    """The paper's losses for one example and groups of one stage, on torchaudio's spectrogram."""
    mel = MelSpectrogram(8000, 1024, hop_length=256, n_mels=80).double()
    z = codec.encoder(nn.functional.pad(audio, (0, -audio.shape[-1] % codec.hop_length)))
    stages = list(codec.quantize(z))[:n_groups]
    total, previous, band = torch.zeros_like(z), 0, 0
    for (output, _, _), weights in zip(stages, bands, strict=False):
        output = nn.functional.interpolate(output, z.shape[-1])
        decoded = codec.decoder(total.detach() + output)[..., : audio.shape[-1]]
        error = (mel(decoded - previous) + 1e-5).log() - (mel(audio) + 1e-5).log()
        band = band + (weights[:, None] * error.abs()).mean()
        total, previous = total + output, decoded.detach()
    return {
        "audio": codec.decoder(total)[..., : audio.shape[-1]],
        "band/loss": band,
        "vq/commitment_loss": sum(loss.mean() for _, _, loss in stages),
        "vq/codebook_loss": 0,
    }


@pytest.mark.parametrize("early_backward", [False, True])
@pytest.mark.parametrize("strides", [(1, 1, 1), (4, 2, 1)])
def test_stereo_and_mixed_frame_rates_follow_the_formula(strides, early_backward):
    model = Harp(Rounding(strides), dropout=1, early_backward=early_backward, seed=1).double()
    audio = stereo(1000).double()
    out = model(audio, 8000)
    assert out["audio"].shape == audio.shape and len(set(out["n_groups"].tolist())) > 1
    codes = out["codes"] if strides[0] > 1 else out["codes"].unbind(1)
    frames = 63 if strides[0] == 1 else 64
    assert [stage.shape for stage in codes] == [(4, frames // stride) for stride in strides]
    loss_of(out, audio).backward()
    found = {name: parameter.grad for name, parameter in model.named_parameters()}
    model.zero_grad()
    for example, n in zip(audio[:, None], out["n_groups"].tolist(), strict=True):
        literal = by_the_formula(model.model, example, n, model.band_loss.bands())
        (loss_of(literal, example) / len(audio)).backward()
    assert_same_tensors(found, {name: p.grad for name, p in model.named_parameters()}, 1e-6)


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (torch.randn_like, {}),
        (torch.randn_like, {"early_backward": True}),
        (torch.randn_like, {"subsample": 2, "sample_groups": True}),
        (lambda z: torch.from_numpy(np.random.normal(size=z.shape)), {}),
    ],
)
def test_a_decoders_noise_is_the_same_in_every_tier(draw, options):
    """The formula gets each example's noise as a constant."""
    model, audio = Harp(Rounding(), dropout=1, seed=1, **options).double(), stereo().double()
    drawn = []

    def add_noise(_, inputs):
        drawn.append(draw(inputs[0]))
        return inputs[0] * (1 + drawn[-1])

    with model.decoder.register_forward_pre_hook(add_noise):
        model(audio)
        earlier = drawn[-1]
        out = model(audio)
    assert not drawn[-1].equal(earlier) and len(set(out["n_groups"].tolist())) > 1
    loss_of(out, audio).backward()
    found = {name: parameter.grad for name, parameter in model.named_parameters()}
    model.zero_grad()
    for example, n, own in zip(audio[:, None], out["n_groups"].tolist(), drawn[-1], strict=True):
        with model.decoder.register_forward_pre_hook(lambda _, x, own=own: x[0] * (1 + own)):
            literal = by_the_formula(model.model, example, n, model.band_loss.bands())
        (loss_of(literal, example) / len(audio)).backward()
    assert_same_tensors(found, {name: p.grad for name, p in model.named_parameters()}, 1e-6)


@pytest.mark.parametrize("channels", [1, 2])
def test_residual_vq_runs_and_updates_as_it_does_alone(channels):
    ours, theirs, audio = rvq_codec(channels), rvq_codec(channels), stereo()[:, :channels]
    model = Harp(ours, dropout=0)
    for is_training in (True, False):
        out = model.train(is_training)(audio)
        z, codes, losses = theirs.rvq.train(is_training)(theirs.encoder(audio).mT)
        torch.testing.assert_close(out["audio"], theirs.synthesis(z.mT))
        torch.testing.assert_close(out["vq/commitment_loss"], losses.sum())
        assert out["codes"].equal(codes.mT)
        assert_same_tensors(state_of(ours), state_of(theirs), 1e-6)
    assert model(audio, n_quantizers=2)["codes"].equal(codes.mT[:, :2])

    start = state_of(model)
    trained = train(model.train(), [audio])
    names = [name.removesuffix("_step") for name, _ in model.named_parameters()]
    assert [name for name in names if trained[name].equal(start[name])] == []


@pytest.mark.parametrize("channels", [1, 2])
def test_encodec_trains_its_encoder_and_decodes_as_it_does_alone(channels):
    theirs, audio = encodec(channels), stereo()[:, :channels]
    model = Harp(EncodecCodec(theirs), subsample=2, sample_groups=True)
    assert len(model.groups) == 4
    model(audio)["band/loss"].backward()
    assert all(parameter.grad.any() for parameter in theirs.encoder.parameters())
    out, expected = model.eval()(audio), theirs(audio, bandwidth=20.0)
    torch.testing.assert_close(out["audio"], expected.audio_values)
    assert out["codes"].equal(expected.audio_codes[0])


@pytest.mark.parametrize("finish", [lambda x, q: q.detach(), lambda x, q: q], ids=["none", "zero"])
def test_a_quantizer_that_passes_no_gradient_is_refused(finish):
    with pytest.raises(RuntimeError, match="no gradient to the encoder"):
        Harp(Rounding(finish=finish))(stereo())


def test_own_codebooks_are_not_updated_from_a_non_finite_batch_or_twice():
    model = Harp(rvq_codec())
    model(noise())
    before = state_of(model)
    model(noise() * torch.nan)
    assert_same_tensors(state_of(model), before, 0)
    with pytest.raises(RuntimeError, match="update its codebooks twice"):
        checkpoint(model, noise(), use_reentrant=False)["band/loss"].backward()


@pytest.mark.parametrize("loss", [None, 0])
def test_a_stage_may_have_no_loss(loss):
    codec = Rounding()
    codec.quantize = lambda z: [(z / 3, z[:, 0].long(), loss)] * 3
    assert Harp(codec)(stereo())["vq/commitment_loss"] == 0


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("hop_length", 16, "hop_length is 16, but 1280 samples gave 40 frames"),
        ("hop_length", 64, "hop_length is 64, but 1280 samples gave 40 frames"),
        ("codebook_size", 4, "codebook_size is 4, but its quantize gave the code"),
        ("forward", lambda audio: audio.mean(), "neither the audio nor the codes"),
    ],
)
def test_an_adapter_that_contradicts_its_output_is_refused(name, value, message):
    codec = rvq_codec()
    setattr(codec, name, value)
    with pytest.raises(ValueError, match=message):
        Harp(codec)(noise())


@pytest.mark.parametrize(
    ("field", "message"), [("audio_codes", "% of the same codes"), ("audio_values", "other audio")]
)
def test_an_adapter_must_chain_its_stages_as_its_forward_does(field, message):
    theirs = encodec(1)
    codec = EncodecCodec(theirs)
    codec.forward = lambda audio: theirs(audio)[field]
    assert Harp(codec)(noise())["band/loss"] > 0

    chained = codec.quantize
    codec.quantize = lambda z: [next(chained(z))] * codec.n_codebooks
    with pytest.raises(ValueError, match=message):
        Harp(codec)(noise())


def test_an_adapters_bitrates_come_from_its_own_codes():
    codec = Rounding((4, 2, 1))
    with pytest.raises(ValueError, match="no codebook_size"):
        _ = Harp(codec).groups.bitrates
    codec.codebook_size = 256
    model = Harp(codec)
    model(stereo())
    assert model.groups.bitrates == (8 * 125, 8 * (125 + 250), 8 * (125 + 250 + 500))


def test_an_adapters_mistakes_are_named():
    with pytest.raises(ValueError, match="apply only to a DAC"):
        Harp(Rounding(), revive_below=0.1)
    with pytest.raises(ValueError, match="fast_layers needs"):
        Harp(rvq_codec(), fast_layers=True)
    with pytest.raises(TypeError, match="EncodecEncoder lacks encoder, decoder, sample_rate"):
        Harp(encodec(1).encoder)
    codec = Rounding()
    codec.n_codebooks = 4
    with pytest.raises(ValueError, match="n_codebooks = 4"):
        Harp(codec)(stereo())
    with pytest.raises(ValueError, match=r"stage 0: the output \[4, 4, 3\]"):
        codec = Rounding()
        codec.quantize = lambda z: [(z[..., :3], z, z)] * 3
        Harp(codec)(stereo())
