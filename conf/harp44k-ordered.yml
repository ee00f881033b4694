# Ours: groups whose order shows in measurement. Lower tiers aim at input with its upper bands
# lowered, and increments pay for energy below their band. See docs/method.md.
$include: [conf/harp44k.yml]

save_path: runs/harp44k-ordered
shelf_db: 40
lambdas.band/loss: 0
lambdas.band/leakage: 14
HarpLoss.stop_gradient: false
