"""The manual's plot of each network's distance from the dense one, from the kept results."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks._harness import parser
from benchmarks.networks.subjects import SUBJECTS

STYLES = {
    "compress": ("o-", "compress(max_bytes=)"),
    "rounding": ("x--", "the same, with rings switched off"),
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=Path("build/networks"))
    options.add_argument("--output", type=Path, default=Path("docs/images/networks.png"))
    options.add_argument("--seed", type=int, default=0)
    args = options.parse_args()

    def results(name: str, method: str) -> list[dict[str, Any]]:
        paths = args.folder.glob(f"{name}-{args.seed}-{method}-*.json")
        return sorted((json.loads(path.read_text()) for path in paths), key=lambda it: it["MB"])

    names = [name for name in SUBJECTS if results(name, "compress")]
    figure = Figure(figsize=(2.7 * len(names), 3.1), layout="constrained")
    for name, axis in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        (dense,) = results(name, "dense")
        distance = next(iter(dense["scores"]))
        for method, (style, label) in STYLES.items():
            found = results(name, method)
            sizes, distances = [it["MB"] for it in found], [it["scores"][distance] for it in found]
            axis.plot(sizes, distances, style, label=label, markersize=7)
        axis.set(title=f"{name}\n{dense['MB']:.0f} MB dense", xlabel="MB saved", ylabel=distance)
        axis.set(xlim=(0, 1.1 * axis.get_xlim()[1]), ylim=(0, 1.1 * axis.get_ylim()[1]))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(args.output, dpi=100)


if __name__ == "__main__":
    main()
