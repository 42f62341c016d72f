# What in-env and the two builds of Firedrake share. It is sourced, and only defines names.

firedrake_version=2026.10.0

# Prints the path of micromamba, mamba or conda, or fails. Their shell set-up may leave only a
# function, which scripts do not inherit, and a variable that names the program.
find_conda() {
    local program
    for program in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        type -P "$program" && return
    done
    return 1
}

# Makes the folder of a build the current one, and sets $home to it.
enter_build_folder() {
    mkdir -p "$1"/{logs,stamps}
    cd "$1"
    home=$PWD
}

# Compiles a requirement into wheels/, unless it is there. The build is not isolated, since an
# isolated one of h5py would compile an old mpi4py with "-O3 -g", which needs over 20 GB.
compile_wheel() {
    local requirement=$1 optimisation=$2 name=${1%%==*}
    compgen -G "wheels/$name-*.whl" >/dev/null && return
    env CC=mpicc CXX=mpicxx CFLAGS="$optimisation -g0 -fwrapv -DNDEBUG" HDF5_MPI=ON \
        python -m pip wheel --no-deps --no-build-isolation --no-cache-dir --no-binary "$name" \
        --wheel-dir wheels "$requirement"
}

# Runs two functions at once, and fails if either does. The pipe carries nothing: it is there
# because a job that a script starts with "&" ignores Ctrl-C.
in_parallel() {
    "$1" >&2 | "$2" </dev/null
}

# A line that is rewritten every second on a terminal, and a new one every minute elsewhere.
show_progress() {
    local log=$1 seconds=0
    while sleep 1 >/dev/null 2>&1; do
        seconds=$((seconds + 1))
        if [[ -t 2 ]]; then
            printf '\r    %d s, %d lines of log' "$seconds" "$(wc -l <"$log")"
        elif ((seconds % 60 == 0)); then
            echo "    $seconds s, $(wc -l <"$log") lines of log"
        fi
    done >&2
}

# Runs the function stage_NAME into a log. A finished stage leaves a stamp, and is skipped when an
# interrupted build is started again. in-env takes the stamp "firedrake" for a finished build.
run_stage() {
    local name=$1 title=$2 log=$home/logs/$1.log status
    [[ -e stamps/$name ]] && return
    echo "$title" >&2
    show_progress "$log" >&2 9>&- & # without in-env's lock, which is descriptor 9
    progress=$!
    trap 'kill "$progress" 2>/dev/null' EXIT
    # Not tested with "if" or "||", which would switch off "set -e" inside the stage.
    set +e
    (
        set -e
        "stage_$name"
    ) >"$log" 2>&1
    status=$?
    set -e
    kill "$progress"
    trap - EXIT
    [[ -t 2 ]] && echo >&2
    if ((status)); then
        tail -n 40 "$log" >&2
        echo "This stage failed; the whole log is $log. Run the command again to resume." >&2
        exit 1
    fi
    touch "stamps/$name"
}
