# HARP at the paper's bitrates, on a DAC narrow enough for two CPU cores.
$include: [conf/harp44k-fast.yml, conf/narrow.yml]

save_path: runs/quick
