"""What a step costs, beside stock DAC and Algorithm 1 as written."""
