"""What a run keeps and watches: its folder, checkpoints, validations, logs and guards."""
