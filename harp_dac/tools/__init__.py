"""What only `bench`, `check`, `listen` and `recipes/study.py` call."""
