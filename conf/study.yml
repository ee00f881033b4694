# The size of recipes/study.py. It validates little, as the study evaluates.
$include: [conf/narrow.yml]

log_grad_norms: true
valid_freq: 250
sample_freq: 10000
val/AudioDataset.n_examples: 9
val_idx: []

# For the arms that have a discriminator: two of DAC's eight.
Discriminator.periods: [3]
Discriminator.fft_sizes: [1024]
disc_warmup: 100
