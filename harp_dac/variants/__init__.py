"""What is not the paper. Each part enters the trainer as a user's own would."""
