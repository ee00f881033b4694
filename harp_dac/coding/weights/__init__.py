"""Reading a model from its files, and exporting it. Start at `loading.read_weights`."""
