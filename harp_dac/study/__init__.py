"""Recipes x seeds, trained alike and compared."""
