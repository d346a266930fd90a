"""The manual's plot of each network's score against its bytes, from the kept results."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks._harness import parser
from benchmarks.networks.subjects import SUBJECTS

STYLES = {"compress": ("o", "compress(max_bytes=)"), "rounding": ("s", "rounding alone (GPTQ)")}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=Path("build/networks"))
    options.add_argument("--output", type=Path, default=Path("docs/images/networks.png"))
    options.add_argument("--seed", type=int, default=0)
    args = options.parse_args()

    def points(name: str, method: str) -> list[tuple[float, float]]:
        paths = args.folder.glob(f"{name}-{args.seed}-{method}-*.json")
        return sorted((it["MB"], it["score"]) for it in (json.loads(p.read_text()) for p in paths))

    names = [name for name in SUBJECTS if points(name, "compress")]
    figure = Figure(figsize=(2.7 * len(names), 3.1), layout="constrained")
    for name, axis in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        ((size, score),) = points(name, "dense")
        axis.axhline(score, color="gray", linestyle="--", label="dense")
        for method, (marker, label) in STYLES.items():
            if found := points(name, method):
                axis.plot(*zip(*found, strict=True), marker=marker, label=label)
        axis.set(title=f"{name}, {size:.0f} MB dense", xlabel="MB saved", ylabel=SUBJECTS[name][0])
        axis.set_xlim(0, 1.1 * axis.get_xlim()[1])
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(args.output, dpi=100)


if __name__ == "__main__":
    main()
