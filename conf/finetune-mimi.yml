# This adapts Mimi's decoder alone to your audio (ours). The tokens and their fingerprint stay as
# they are, so a language model on them needs no new training.
$include: [conf/finetune-mimi-cpu.yml]

save_path: runs/finetune-mimi
freeze: [encoder, quantizer]
