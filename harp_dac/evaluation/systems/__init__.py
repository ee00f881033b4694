"""What is scored: each kind of `base.System`, and the `references` that they code."""
