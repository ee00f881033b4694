# This adapts Mimi's encoder and decoder to your audio, on two CPU cores (ours). The codebooks stay
# as they are, but the codes of a recording change.
save_path: runs/finetune-mimi-cpu
init_from: kyutai/mimi
freeze: [quantizer]

lambdas:
  mel/loss: 3
  si_sdr/loss: 1
  vq/commitment_loss: 100
SiSdrLoss.scale_invariant: false
GroupQuantizer.dropout: 0.5

MelSpectrogramLoss.window_lengths: [32, 64, 128, 256, 512, 1024, 2048]
MelSpectrogramLoss.n_mels: [5, 10, 20, 40, 80, 160, 320]
MelSpectrogramLoss.mel_fmin: [0, 0, 0, 0, 0, 0, 0]
MelSpectrogramLoss.mel_fmax: [null, null, null, null, null, null, null]
MelSpectrogramLoss.pow: 1.0
MelSpectrogramLoss.mag_weight: 0.0

AdamW.lr: 0.00001
AdamW.betas: [0.8, 0.99]
lr_warmup: 20
lr_cooldown: 0.5

num_iters: 500
batch_size: 3
num_workers: 0
train/AudioDataset.duration: 0.64
val/AudioDataset.duration: 3.2
val/AudioDataset.n_examples: 12
val_batch_size: 4
valid_freq: 250
log_freq: 10
val_idx: [0]
