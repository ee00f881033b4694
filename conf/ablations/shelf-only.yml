# The ordered recipe without its leakage loss: no decoder pass beyond plain DAC's.
$include: [conf/harp44k-ordered.yml]

save_path: runs/shelf-only
lambdas.band/leakage: 0
