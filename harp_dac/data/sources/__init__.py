"""Listing a collection and splitting it. Start at `listing.Finder` and `splits.split`."""
