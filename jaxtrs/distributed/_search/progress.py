"""The progress bar."""

from jaxtrs.distributed._surrogate.kernels import require


class Progress:
    """Counts simulations, and shows the rounds, live threads, failures and best value."""

    def __init__(self, wanted: bool, total: int | None) -> None:
        self._bar = None
        if wanted:
            self._bar = require("tqdm", "distributed").tqdm(total=total, unit=" sims")
        self._fields: dict[str, object] = {"round": 0, "live": "-", "failed": 0, "best": "-"}
        self._failed = 0

    def count(self, finished: int, failed: int) -> None:
        self._failed += failed
        if self._bar is not None:
            self._bar.set_postfix(self._fields | {"failed": self._failed}, refresh=False)
            self._bar.update(finished)

    def show(self, rounds: int, live: int, best: float) -> None:
        self._fields |= {"round": rounds, "live": live, "best": f"{best:.6g}"}
        self.count(0, 0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
