"""Measure every claim, print each beside its target, and draw the comparison with other libraries."""

import argparse
import os


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy loads
    from . import curves, peers, ratios

    groups = [
        ratios.weights,
        ratios.scalars,
        ratios.diffusion,
        ratios.large_systems,
        ratios.automatic_choice,
        ratios.memory,
        ratios.responsiveness,
        peers.pycaputo,
    ]
    names = [*(group.__name__ for group in groups), "curves"]
    parser = argparse.ArgumentParser("python -m benchmarks.compare", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="the groups to run (default: all)")
    parser.add_argument("-o", "--output", default="compare.png", help="the picture (default: %(default)s)")
    options, misses = parser.parse_args(), 0
    for group in groups:
        for figure in group() if group.__name__ in options.only else ():
            print(figure, flush=True)
            misses += not figure.met
    if "curves" in options.only:
        curves.draw(options.output)
    print(f"targets missed: {misses}")


if __name__ == "__main__":
    main()
