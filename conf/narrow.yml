# Shrinks any 44.1 kHz recipe to a stock DAC that learns on a CPU at the paper's bitrates: include
# it after the recipe. All of it is ours; docs/method.md gives the reasons.
DAC.encoder_dim: 8
DAC.decoder_dim: 128
init: transform

lambdas.si_sdr/loss: 3
lambdas.adv/gen_loss: 0
lambdas.adv/feat_loss: 0

AdamW.lr: 0.002
AdamW.weight_decay: 0
lr_warmup: 50

num_iters: 1500
valid_freq: 500
sample_freq: 500
save_iters: []
batch_size: 4
num_workers: 0
train/AudioDataset.duration: 0.18576
val/AudioDataset.duration: 2.0
val/AudioDataset.n_examples: 35
val_idx: [0, 1, 2]
