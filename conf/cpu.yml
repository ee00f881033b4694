# HARP on a small DAC that learns on two CPU cores in under 20 minutes.
$include: [conf/harp44k.yml, conf/small.yml]

save_path: runs/cpu
device: cpu
