# The paper's baseline: no band loss, and DAC's own dropout of stages.
$include: [conf/base.yml]

save_path: runs/dac44k
DAC.quantizer_dropout: 0.5
