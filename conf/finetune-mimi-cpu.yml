# This adapts Mimi's encoder and decoder to your audio, on two CPU cores (ours). The codebooks stay
# as they are, but the codes of a recording change.
save_path: runs/finetune-mimi-cpu
init_from: kyutai/mimi
freeze: [quantizer]

# At DAC's weight of 15 for the mel loss, the waveform drifts. At 1, the mel distance rises.
lambdas:
  si_sdr/loss: 1
  mel/loss: 3
  vq/commitment_loss: 1
SiSdrLoss.scale_invariant: false
GroupQuantizer.dropout: 1.0

MelSpectrogramLoss.window_lengths: [32, 64, 128, 256, 512, 1024, 2048]
MelSpectrogramLoss.n_mels: [5, 10, 20, 40, 80, 160, 320]
MelSpectrogramLoss.mel_fmin: [0, 0, 0, 0, 0, 0, 0]
MelSpectrogramLoss.mel_fmax: [null, null, null, null, null, null, null]
MelSpectrogramLoss.pow: 1.0
MelSpectrogramLoss.mag_weight: 0.0

AdamW.lr: 0.00002
AdamW.betas: [0.9, 0.999]
# A faster encoder leaves the fixed codebooks behind.
lr_factors: {encoder: 0.2}
lr_warmup: 20
lr_cooldown: 0.5

num_iters: 400
batch_size: 2
num_workers: 0
train/AudioDataset.duration: 1.28
train/build_transform.postprocess: [ShiftPhase]
val/AudioDataset.duration: 2.4
val/AudioDataset.n_examples: 16
val_batch_size: 4
valid_freq: 200
val_idx: [0]
