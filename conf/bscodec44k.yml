# The paper's parallel baseline: four half-width DACs behind a band split, with DAC's parameter
# count and bitrate tiers. Stock dac cannot load its checkpoints.
$include: [conf/base.yml]

save_path: runs/bscodec44k
architecture: bscodec
DAC.encoder_dim: 32
DAC.decoder_dim: 768
lambdas.mel/bands: 15
