# Group dropout without the band loss.
$include: [conf/harp44k.yml]

save_path: runs/dropout-only
lambdas.band/loss: 0
