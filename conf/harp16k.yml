# HARP on DAC's 16 kHz architecture: 12 codebooks in four groups, at 1.5, 3, 4.5 and 6 kbps.
$include: [conf/harp24k.yml]

save_path: runs/harp16k
DAC.sample_rate: 16000
DAC.n_codebooks: 12
