"""Which Firedrake scripts/in-env takes or builds. Every installer is a stand-in."""

import contextlib
import os
import shutil
import signal
import subprocess

import pytest
from helpers import CHECKOUT

IN_ENV = CHECKOUT / "scripts" / "in-env"
TOOLS = (
    "bash cat chmod cp cut dirname env flock mkdir realpath rm sed sha256sum sleep tail touch wc"
)
DEBIAN, CONDA = "firedrake-2026.10.0", "firedrake-2026.10.0-conda"

# It has Firedrake once a file named firedrake lies beside it. It fails if its arguments hold $FAIL.
PYTHON = r"""
echo "python $*" >>"$CALLS"
[[ -n $FAIL && $* == *"$FAIL"* ]] && echo "no luck with $FAIL" && exit 1
case $* in
"-c import firedrake") [[ -e ${0%/*}/firedrake ]] ;;
"- "*) printf '%s\n' "$0" tqdm ;;
*"pip wheel"*) mkdir -p wheels && name=${!#} && touch "wheels/${name%%==*}-1.whl" ;;
*"pip install wheels/"*) touch "${0%/*}/firedrake" ;;
esac
"""
# Like conda's packages, it leaves prefixed compilers and a careless activation script.
CREATE = r"""
echo "${0##*/} $*" >>"$CALLS"
prefix=$4
[[ -e $prefix ]] && echo "the prefix exists" && exit 1
mkdir -p "$prefix"/{bin,share/openmpi,etc/conda/activate.d}
[[ $FAIL == create ]] && exit 1
[[ $FAIL == hang ]] && echo >"$HOME/started" && sleep 60
cp "${0%/*}/python3" "$prefix/bin/python3" && cp "$prefix/bin/python3" "$prefix/bin/python"
echo compiler=x86_64-conda-linux-gnu-cc >"$prefix/share/openmpi/mpicc-wrapper-data.txt"
echo compiler=x86_64-conda-linux-gnu-c++ >"$prefix/share/openmpi/mpic++-wrapper-data.txt"
echo 'echo "activated $UNSET"' >"$prefix/etc/conda/activate.d/careless.sh"
"""


class Machine:
    """A home folder, and a path that holds only basic tools and a Python without Firedrake."""

    def __init__(self, home):
        self.home, self.cache = home, home / ".cache" / "samoa-fd"
        self.install("python3", PYTHON)
        for tool in TOOLS.split():
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        self.variables = {"HOME": str(home), "PATH": f"{home}/bin", "CALLS": f"{home}/calls"}

    def install(self, name, script, folder="bin"):
        path = self.home / folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!{shutil.which('bash')}\n{script}\n")
        path.chmod(0o755)
        return path

    def add_failing_apt(self):
        self.install("apt-get", 'echo "apt-get $*" >>"$CALLS"; exit 1')
        self.install("dpkg-query", "exit 1")
        self.install("sudo", '[[ $1 == --validate ]] || exec "$@"')

    def add_finished_build(self, name):
        folder = self.cache / name
        self.install("python3", PYTHON, folder / "bin").with_name("firedrake").touch()
        (folder / "activate.sh").write_text(f"PATH={folder}/bin:$PATH\n")
        (folder / "stamps").mkdir()
        (folder / "stamps" / "firedrake").touch()

    def run(self, *command, stdin="", **variables):
        """By default, it prints which Python it finds. Its calls are then in `self.calls`."""
        (self.home / "calls").write_text("")
        done = subprocess.run(
            [IN_ENV, *(command or ["bash", "-c", "type -P python3"])],
            cwd=self.home,
            env=self.variables | variables,
            input=stdin,
            capture_output=True,
            text=True,
            timeout=120,
            check=False,
        )
        self.calls = (self.home / "calls").read_text()
        return done


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("program", ["micromamba", "mamba", "conda", "CONDA_EXE", "MAMBA_EXE"])
def test_any_conda_builds_from_conda_forge_alone_and_without_root(program, machine):
    machine.add_failing_apt()
    if program.endswith("_EXE"):
        machine.variables[program] = str(machine.install(program, CREATE, "elsewhere"))
        machine.install("python3", PYTHON, "elsewhere")
    else:
        machine.install(program, CREATE)
    done, prefix = machine.run(), machine.cache / CONDA / "conda"
    assert done.stdout == f"{prefix}/bin/python3\n", done.stderr
    (create,) = (line for line in machine.calls.splitlines() if line.startswith(program))
    listed = (CHECKOUT / "environment.yml").read_text().partition("dependencies:\n")[2]
    packages = [line.split()[1] for line in listed.splitlines()]
    assert create.split()[5:] == ["--override-channels", "--channel", "conda-forge", *packages]
    assert "petsc=3.26.*=real_*" in packages and "apt-get" not in machine.calls
    assert (prefix / "share/openmpi/mpicc-wrapper-data.txt").read_text() == "compiler=gcc\n"
    assert (prefix / "share/openmpi/mpic++-wrapper-data.txt").read_text() == "compiler=g++\n"


def test_once_built_it_is_silent_and_passes_on_input_status_and_signals(machine):
    machine.install("micromamba", CREATE)
    assert machine.run("cat", stdin="kept through the build").stdout == "kept through the build"
    (machine.home / "bin" / "micromamba").unlink()
    for nested in ([], [IN_ENV]):
        done = machine.run(*nested, "bash", "-c", "cat; exit 7", stdin="typed")
        assert (done.returncode, done.stdout, done.stderr) == (7, "typed", "")
        assert "pip" not in machine.calls
        assert machine.run(*nested, "bash", "-c", "kill $$").returncode == -signal.SIGTERM


def test_a_failed_build_resumes_where_it_stopped(machine):
    machine.install("micromamba", CREATE)
    assert machine.run(FAIL="create").returncode == 1
    failed = machine.run(FAIL="no-binary h5py")
    assert failed.returncode == 1 and "no luck" in failed.stderr and "resume" in failed.stderr
    (machine.home / "bin" / "micromamba").unlink()
    assert machine.run().returncode == 0
    compiled = [line.split()[-1] for line in machine.calls.splitlines() if "pip wheel" in line]
    assert compiled == ["h5py"]


def test_an_interrupted_build_leaves_no_lock_and_starts_again(machine):
    machine.install("micromamba", CREATE)
    os.mkfifo(machine.home / "started")
    build = subprocess.Popen(
        [IN_ENV, "cat"],
        env=machine.variables | {"FAIL": "hang"},
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        (machine.home / "started").read_text()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(build.pid, signal.SIGTERM)
    build.communicate(timeout=30)
    done = machine.run()
    assert build.returncode != 0 and done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("built", "choice", "taken"),
    [([DEBIAN], "", DEBIAN), ([DEBIAN, CONDA], "", CONDA), ([DEBIAN, CONDA], "debian", DEBIAN)],
)
def test_a_finished_build_goes_on_being_used(built, choice, taken, machine):
    machine.install("micromamba", CREATE)
    for name in built:
        machine.add_finished_build(name)
    assert machine.run(SAMOA_FD_BUILD=choice).stdout == f"{machine.cache / taken}/bin/python3\n"
    assert "micromamba" not in machine.calls


def test_an_active_firedrake_comes_before_any_build(machine):
    machine.install("micromamba", CREATE)
    machine.add_finished_build(CONDA)
    (machine.home / "bin" / "firedrake").touch()
    assert machine.run().stdout == f"{machine.home}/bin/python3\n"


@pytest.mark.parametrize("has_conda", [False, True])
def test_the_debian_build_says_how_to_get_the_quick_one(has_conda, machine):
    machine.add_failing_apt()
    if has_conda:
        machine.install("micromamba", CREATE)
    done = machine.run(SAMOA_FD_BUILD="debian" * has_conda)
    assert "put micromamba, mamba or conda on the path" in done.stderr
    assert f"{machine.cache / DEBIAN}/logs/debian.log" in done.stderr
    assert "apt-get update" in machine.calls and "micromamba" not in machine.calls


@pytest.mark.parametrize(
    ("choice", "status", "words"),
    [
        ("", 1, "needs micromamba, mamba or conda, or else Debian's apt-get"),
        ("conda", 1, "none is on the path"),
        ("spack", 2, "SAMOA_FD_BUILD is 'spack'; set it to conda or debian"),
    ],
)
def test_a_build_that_cannot_be_made_is_refused(choice, status, words, machine):
    done = machine.run(SAMOA_FD_BUILD=choice)
    assert done.returncode == status and words in done.stderr and done.stderr.count("\n") == 1
