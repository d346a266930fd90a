"""Runs the README's three jobs, in build/demo."""

from __future__ import annotations

import os
import re
import time
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def main() -> None:
    readme = (_ROOT / "README.md").read_text(encoding="utf-8")
    jobs = re.findall(
        r"^### ([^\n]+).*?^```py(?:thon)?\n(.*?)^```", readme, re.DOTALL | re.MULTILINE
    )
    (folder := _ROOT / "build" / "demo").mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    names: dict[str, object] = {}
    for title, code in jobs:
        print(f"\n{title}\n{'=' * len(title)}\n{code}", flush=True)
        began = time.perf_counter()
        exec(code, names)
        print(f"({time.perf_counter() - began:.0f} s)")
    print(f"\nIn {folder}:")
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        print(f"{path.stat().st_size:>14,}  {path.relative_to(folder)}")


if __name__ == "__main__":
    main()
