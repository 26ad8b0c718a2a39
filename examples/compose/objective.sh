#!/bin/sh
# The paper's f1 with a little noise. It is least, at -1.227, near x1 = 0.714 and x2 = 0.476.
sleep "${DELAY:-0}"
awk -v x1="$1" -v x2="$2" -v seed=$$ 'BEGIN {
    srand(srand() % 100000 + seed + int(x1 * 1e6))
    turn = 6.283185307
    print x1 * x1 + x2 * x2 + sin(turn * x1) + cos(turn * x2) + 0.2 * (rand() - 0.5)
}'
