# This recipe is ours. In place of the band loss, each group pays for the energy that it adds below
# its own band. docs/method.md explains it, and docs/results.md gives what the order costs.
$include: [conf/harp44k.yml]

save_path: runs/harp44k-ordered
lambdas.band/loss: 0
lambdas.band/leakage: 35
HarpLoss.stop_gradient: false
