"""Evaluations that are made to find something out, rather than to go down."""
