"""Train the network at every point of a grid, and print the losses as CSV.

`cokg simulate --table` can then compare strategies without training anything twice.
"""

import argparse
from pathlib import Path

import numpy as np
from train import load, loss_and_weights


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--housing", type=Path, help="the California housing table, as CSV")
    parser.add_argument("--side", type=int, default=20, help="values of each parameter")
    arguments = parser.parse_args()
    data = load(arguments.housing)
    print("learning_rate,width,value")
    for rate in np.geomspace(1e-4, 1e-1, arguments.side):
        for width in sorted({round(width) for width in np.geomspace(4, 128, arguments.side)}):
            print(rate, width, loss_and_weights(rate, width, data)[0], sep=",")


if __name__ == "__main__":
    main()
