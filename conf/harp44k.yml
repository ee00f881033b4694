# The paper's recipe: nine codebooks in groups of 3-2-2-2, at 2.6, 4.3, 6.0 and 7.8 kbps.
$include: [conf/base.yml]

save_path: runs/harp44k
lambdas.band/loss: 5
GroupQuantizer.dropout: 0.5
HarpLoss.floor: 0.3
