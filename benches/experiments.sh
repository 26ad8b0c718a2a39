#!/usr/bin/env bash
# The experiments of docs/results.md, one per call, with `cokg` on PATH.
# Tables and plots go to $OUT/EXPERIMENT. SEEDS changes the number of seeds.
set -euo pipefail
experiment=${1:-}
out=${OUT:-simulation}/$experiment
example=$(dirname "$0")/../examples/network
housing_missing="give the path of the California housing table"

simulate() {
    cokg simulate --seeds "${SEEDS:-20}" --log warn --out "$out/$1" "${@:2}"
}

# The paper's preset and its ten repetitions.
paper() {
    SEEDS=${SEEDS:-10} simulate "$@" --set preset=paper
}

six_problems() {
    local SEEDS=${SEEDS:-40}
    for function in rosenbrock branin hartmann6 ackley10 mixed; do
        simulate "$function$2" --function "$function" "${@:3}"
    done
    simulate "crossed_barrel$2" --table "$1" --goal maximize "${@:3}"
}

# Runs on the network's losses over a grid, which are worked out once: network NAME DATA SIDE FLAG...
network() {
    local table=${OUT:-simulation}/$(basename "$2" .csv)-$3.csv housing=()
    [ "$2" = cancer ] || housing=(--housing "$2")
    if [ ! -e "$table" ]; then
        mkdir -p "$out"
        python3 "$example/tabulate.py" --side "$3" "${housing[@]}" > "$table.part"
        mv "$table.part" "$table"
    fi
    paper "$1" --table "$table" --study "$example/study.toml" --set rounds=30 "${@:4}"
}

case $experiment in
    grid)
        for function in f1 f1-max rosenbrock; do
            SEEDS=${SEEDS:-20} paper $function --function $function --strategies co-kg
        done ;;
    acquisitions)
        for function in f1 f1-max rosenbrock; do
            paper $function --function $function --strategies co-kg,co-ei,co-es
        done ;;
    schedules)
        for function in f1 rosenbrock; do
            paper $function --function $function --strategies co-kg \
                --vary beta=log --vary beta=decay --vary beta=1
        done ;;
    frameworks)
        for data in cancer "${2:?$housing_missing}"; do
            network "$(basename "$data" .csv)" "$data" 20 \
                --strategies co-kg,barycenter-qkg,independent,shared-data
        done ;;
    grids)
        for side in 10 20 30; do
            network $side "${2:?$housing_missing}" $side --strategies co-kg,shared-data
        done ;;
    agents)
        network housing "${2:?$housing_missing}" 20 --strategies co-kg \
            --vary agents=2 --vary agents=4 --vary agents=8 ;;
    strategies)
        six_problems "${2:?give the path of the crossed barrel table}" ""
        SEEDS=${SEEDS:-40} simulate suzuki --table "${3:?give the path of the Suzuki table}" --goal maximize ;;
    batches)
        batches=(--strategies co-kg --set batch=8 --set rounds=4)
        export SEEDS=${SEEDS:-40}
        simulate hartmann6 --function hartmann6 "${batches[@]}"
        simulate suzuki --table "${2:?give the path of the Suzuki table}" --goal maximize "${batches[@]}" ;;
    unequal)
        export SEEDS=${SEEDS:-20}
        six_problems "${2:?give the path of the crossed barrel table}" -offsets --strategies co-kg --offsets 1
        six_problems "$2" -noisy --strategies co-kg --noisy-site 10 ;;
    differing)
        folder=${2:?give the folder of the tables of tasks}
        export SEEDS=${SEEDS:-100}
        for table in amination suzuki_by_substrate amidation; do
            tasks=(--table "$folder/$table.csv" --site-column task --goal maximize --set warmup=3 --set rounds=12)
            exact=("${tasks[@]}" --set noise=none)
            simulate $table "${exact[@]}" --strategies independent,co-kg,fused
            simulate $table-10 "${exact[@]}" --strategies independent,co-kg --set agents=10
            simulate $table-settings "${exact[@]}" --strategies co-kg \
                --vary objectives=related --vary beta=0 --vary beta=1 --vary beta=decay
            simulate $table-noisy "${tasks[@]}" --strategies independent,co-kg --noise 4
        done ;;
    *)
        echo "usage: $0 grid | acquisitions | schedules" >&2
        echo "       $0 frameworks | grids | agents HOUSING.csv" >&2
        echo "       $0 strategies BARREL.csv SUZUKI.csv | unequal BARREL.csv | batches SUZUKI.csv" >&2
        echo "       $0 differing FOLDER" >&2
        exit 2 ;;
esac
