# The paper's weight of 5, read as a sum over the 80 bins in place of their mean.
$include: [conf/harp44k.yml]

save_path: runs/band-weight-400
lambdas.band/loss: 400
