"""Regret of other optimisers on problems with many parameters, as CSV on standard output.

many_parameters_peers.csv keeps these results, since a run of BoTorch takes up to half an hour.
"""

import argparse

import torch
from many_parameters_problems import EVALUATIONS, NAMES, load
from one_at_a_time import regret


def main() -> None:
    """Run every peer on every problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", default=["cma-es", "tpe", "botorch-logei"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("peer,problem,seed,regret")
    for peer in arguments.peers:
        for seed in arguments.seeds:
            for name in NAMES:
                found = regret(peer, load(name, seed), EVALUATIONS, seed)
                print(peer, name, seed, found, sep=",", flush=True)


if __name__ == "__main__":
    main()
