# A small stock DAC that learns on two CPU cores in under 20 minutes. The short hop, the
# heavy waveform loss and codebooks seeded from data are what make it learn that soon.
$include: [conf/harp44k.yml]

save_path: runs/cpu
device: cpu
DAC.encoder_dim: 8
DAC.encoder_rates: [8, 8, 2]
DAC.decoder_dim: 128
DAC.decoder_rates: [2, 8, 8]
DAC.codebook_size: 256

GroupQuantizer.seed_step: 300
GroupQuantizer.revive_below: 0.02

lambdas:
  waveform/loss: 300
  mel/loss: 3
  vq/commitment_loss: 0.25
  vq/codebook_loss: 1
  band/loss: 5

AdamW.lr: 0.001
ExponentialLR.gamma: 0.999

num_iters: 2000
valid_freq: 500
sample_freq: 500
save_iters: []
batch_size: 8
num_workers: 0
train/AudioDataset.duration: 0.186
val/AudioDataset.duration: 2.0
val/AudioDataset.n_examples: 70
val_idx: [0, 1, 2, 3]
