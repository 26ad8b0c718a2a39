"""Base images made from this machine's own files, for where no registry can be reached."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from conftest import ROOT, run

TOOLS = "sh awk sleep mkdir chown chmod cp cat dd rm test"
C_TOOLCHAIN = (
    r"^(binutils|libbinutils|gcc|cpp|libgcc-\d+-dev|libc6-dev|linux-libc-dev)(-\d+|-.*-gnu)?$"
)


def with_libraries(paths):
    """The paths, what they link to, and the shared libraries that those load."""
    listing = subprocess.run(["ldd", *paths], capture_output=True, text=True, check=False).stdout
    pending, found = [*paths, *re.findall(r"(/\S+) \(0x", listing)], set()
    while pending:
        path = Path(pending.pop())
        path = path.parent.resolve() / path.name
        if path not in found:
            found.add(path)
            pending += [path.parent / path.readlink()] if path.is_symlink() else []
    return [str(path) for path in found]


def import_image(tag, paths, *changes):
    links = [name for name in ("/bin", "/lib", "/lib64") if os.path.islink(name)]
    rename = f"--transform=s|^{str(ROOT)[1:]}/|src/|"
    archive = [
        "tar",
        "--create",
        "--format=posix",
        "--directory=/",
        rename,
        "--exclude=incremental",
    ]
    with subprocess.Popen(
        [*archive, *links, *(path.lstrip("/") for path in paths), "--no-recursion", "tmp"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as tar:
        run("docker", "import", *(f"--change={c}" for c in changes), "-", tag, stdin=tar.stdout)


def make(build_tag, runtime_tag):
    """The build image has the Rust and C toolchains, the crates, and the tests' build cache."""
    tools = [shutil.which(name) for name in TOOLS.split()]
    runtime = with_libraries([*tools, str(ROOT / "target/debug/cokg")])
    runtime = [path for path in runtime if not path.startswith(str(ROOT))]
    import_image(runtime_tag, runtime, "ENV PATH=/usr/local/bin:/usr/bin:/bin")

    installed = run("dpkg-query", "--show", "--showformat=${Package}\n").split()
    listed = run("dpkg-query", "--listfiles", *(p for p in installed if re.match(C_TOOLCHAIN, p)))
    c_files = [p for p in listed.split("\n") if os.path.isfile(p) and "/share/" not in p]
    rust = Path(run("rustc", "--print", "sysroot").strip())
    programs = [shutil.which("cc"), *(str(rust / "bin" / name) for name in ("cargo", "rustc"))]
    files = [p for p in with_libraries(c_files + programs) if not p.startswith(f"{rust}/lib")]
    cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    cache = [ROOT / "target/debug" / part for part in (".fingerprint", "build", "deps")]
    folders = [rust / "lib", cargo_home / "registry", *cargo_home.glob("config*"), *cache]
    import_image(
        build_tag,
        [*{*runtime, *files}, *map(str, folders)],
        f"ENV PATH={rust}/bin:/usr/bin:/bin CARGO_HOME={cargo_home} CARGO_NET_OFFLINE=true",
    )
