$include: [conf/harp44k.yml]

save_path: runs/harp44k-ordered
lambdas.band/loss: 0
shelf_db: 40
