"""One step of the trust-region method. Start with `phases.py`."""
