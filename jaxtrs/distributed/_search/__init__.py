"""The search: the engine, its threads, and a file for each decision that a thread makes."""
