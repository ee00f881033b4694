# A first run on synthesised audio, ending with the stock dac encode and decode.
$include: [conf/cpu.yml]

save_path: runs/demo
resume_if_present: true
synthetic_clips: 100
roundtrip: true

num_iters: 450
GroupQuantizer.seed_step: 200
valid_freq: 150
sample_freq: 150
val/AudioDataset.duration: 3.0
val/AudioDataset.n_examples: 5
val_idx: [0, 1]
