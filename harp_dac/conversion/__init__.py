"""Moving models and codes between formats."""
