"""Runs that are kept on disk as they finish, so that a long benchmark can be resumed."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

Run = dict[str, Any]
_MOST_RUNS_CACHED = 40  # hundreds of compiled programs use up the memory maps that Linux allows


def saved_runs(
    path: Path, names: list[str], run: Callable[[str], Run], again: bool
) -> dict[str, Run]:
    """`run` of each name. Those in the file are not repeated, unless `again` is set."""
    path.parent.mkdir(parents=True, exist_ok=True)
    runs = json.loads(path.read_text()) if path.exists() and not again else {}
    for name in (bar := tqdm([name for name in names if name not in runs], desc=path.stem)):
        bar.set_postfix_str(name)
        runs[name] = run(name)
        path.with_suffix(".part").write_text(json.dumps(runs, indent=1))
        path.with_suffix(".part").replace(path)
        if len(runs) % _MOST_RUNS_CACHED == 0:
            jax.clear_caches()
    return {name: runs[name] for name in names}
