"""Measure how well one model's text can be traced, through the product's own code paths."""
