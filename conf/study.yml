# The size of recipes/study.py: small.yml with a longer unquantized start, so that the model
# has learned some treble before the recipes differ. It validates little, as the study evaluates.
$include: [conf/small.yml]

GroupQuantizer.seed_step: 1500
ExponentialLR.gamma: 0.9994
log_freq: 100
sample_freq: 10000
val/AudioDataset.n_examples: 6
val_idx: []
