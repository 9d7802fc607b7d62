"""Quadratic models of the objective, behind the one interface in `model.py`."""
