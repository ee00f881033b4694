"""A run's processes: how they are launched, how they communicate, and how they stop."""
