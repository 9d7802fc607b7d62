"""Runs that are saved as they end, so that a long benchmark can be made in pieces."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent.parent / "results"


class Saved:
    def __init__(self, path: Path, resume: bool, seconds: float) -> None:
        self._path, self._deadline = path, time.monotonic() + seconds
        self._runs = json.loads(path.read_text()) if resume and path.exists() else {}

    def get(self, key: str, run: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._runs:
            if time.monotonic() > self._deadline:
                raise SystemExit("Out of time. Run again with --resume.")
            self._runs[key] = run(*arguments)
            self._path.write_text(json.dumps(self._runs, indent=0))
        return self._runs[key]
