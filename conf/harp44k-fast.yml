# The paper's objective at about plain DAC's cost: an unbiased estimate of the band loss
# from one group of one example in four.
$include: [conf/harp44k.yml]

save_path: runs/harp44k-fast
HarpLoss.subsample: 4
HarpLoss.sample_groups: true
