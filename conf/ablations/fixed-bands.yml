# Centres and widths stay where they start.
$include: [conf/harp44k.yml]

save_path: runs/fixed-bands
HarpLoss.learn_bands: false
