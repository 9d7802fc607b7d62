"""Executors that start no process, and so cost no time."""

from concurrent.futures import Executor, Future


class Inline(Executor):
    """Runs each task inside `submit`, and keeps its point."""

    def __init__(self):
        self.points = []

    def submit(self, function, /, *args):
        self.points.append(args[-1].copy())
        future = Future()
        future.set_result(function(*args))
        return future
