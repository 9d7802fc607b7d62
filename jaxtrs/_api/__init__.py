"""What users pass and get: checked arguments, pytrees packed into vectors, results and states."""
