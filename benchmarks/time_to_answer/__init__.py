"""How soon each model and each peer reaches the answer, in evaluations and in seconds."""
