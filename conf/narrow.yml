# Shrinks any 44.1 kHz recipe to a stock DAC that learns on a CPU at the paper's bitrates: include
# it after the recipe. All of it is ours; docs/method.md gives the reasons.
DAC.encoder_dim: 8
DAC.decoder_dim: 128
DAC.latent_dim: 192
init: transform
init_clips: 1400

lambdas.si_sdr/loss: 3
lambdas.vq/commitment_loss: 2
lambdas.adv/gen_loss: 0
lambdas.adv/feat_loss: 0
GroupQuantizer.ema_decay: 0.99995

AdamW.lr: 0.0002
AdamW.betas: [0.9, 0.99]
AdamW.weight_decay: 0
ExponentialLR.gamma: 0.99885
lr_warmup: 50
grad_clip: 30
lr_factors:
  encoder: 0.1
  quantizer: 0.3
  "encoder*.block.?.block.?.block": 5  # its residual units
  "decoder*.block.?.block": 50
  "decoder*.weight_v": 4
  "decoder*model.0.weight_v": 3
  "decoder*model.0.weight_g": 8
  "*.alpha": 0.125
  # A constant would buzz in silence.
  "*.bias": 0
  "*.out_proj": 0
  bands: 300

num_iters: 2000
valid_freq: 500
sample_freq: 1000
save_iters: []
batch_size: 4
num_workers: 0
train/AudioDataset.duration: 0.18576
train/VolumeNorm.db: [uniform, -32, -18]
val/AudioDataset.duration: 1.0
val/AudioDataset.n_examples: 35
val_idx: [0, 1, 2]
