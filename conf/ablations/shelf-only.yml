# This is harp44k-ordered.yml with a shelf filter on the target in place of its leakage loss.
# It needs no more decoder passes than a plain DAC.
$include: [conf/harp44k-ordered.yml]

save_path: runs/shelf-only
shelf_db: 40
lambdas.band/leakage: 0
