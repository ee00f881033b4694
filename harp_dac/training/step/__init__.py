"""One training step, and the models and losses that it works on. Start at `update.train_step`."""
