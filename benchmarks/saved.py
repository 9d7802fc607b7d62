"""Runs that are kept on disk as they finish, so that a long benchmark can be resumed."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm import tqdm

Run = dict[str, Any]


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
    return {name: runs[name] for name in names}
