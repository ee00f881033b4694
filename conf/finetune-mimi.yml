# This adapts Mimi's decoder alone to your audio (ours). The tokens and their fingerprint stay as
# they are, so a language model on them needs no new training.
$include: [conf/finetune-mimi-cpu.yml]

save_path: runs/finetune-mimi
freeze: [encoder, quantizer]
lr_factors: {}
AdamW.lr: 0.00001
lambdas: {mel/loss: 3, si_sdr/loss: 0.5}
num_iters: 300
valid_freq: 100
# The mel distance can fall while PESQ does too. With these, such a model is never called best.
val_metrics: [pesq, stoi]
