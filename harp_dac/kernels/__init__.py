"""How it runs fast: Snake, convolutions, cached weights, precision."""
