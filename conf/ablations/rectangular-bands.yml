# No weight outside 0-1, 1-4, 4-10 and 10-22 kHz.
$include: [conf/harp44k.yml]

save_path: runs/rectangular-bands
HarpLoss.band_shape: rectangular
