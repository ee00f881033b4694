"""The paper, tensors in and out. Nothing here knows of configs, files or processes."""
