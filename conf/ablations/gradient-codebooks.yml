# Codebooks learn from the codebook loss, as in DAC.
$include: [conf/harp44k.yml]

save_path: runs/gradient-codebooks
GroupQuantizer.codebook_update: gradient
