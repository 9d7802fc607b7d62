"""The user's problem, checked: its variables, objectives, covariances and options."""
