# A group's band loss also reaches earlier groups and the previous tier's decode.
$include: [conf/harp44k.yml]

save_path: runs/no-stop-gradient
HarpLoss.stop_gradient: false
