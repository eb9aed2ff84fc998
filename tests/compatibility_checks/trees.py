"""This tree and a released one: unpacking, building and comparing them."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
WORK = TARGET / "compatibility"


class Broken(Exception):
    """A check has failed."""


def run(*command: str | Path, cwd: Path = ROOT, **variables: str) -> str:
    """Gives the standard output of a command that must succeed."""
    env = os.environ | variables
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        output = [line for line in done.stdout.splitlines() if not line.startswith('{"reason"')]
        raise Broken("\n".join([f"{command[0]} {command[1]} failed:", *output, done.stderr]))
    return done.stdout


class Tree:
    """A source tree, and what Cargo builds from it."""

    def __init__(self, folder: Path, target: Path) -> None:
        self.folder, self.target = folder, target

    def cargo(self, *arguments: str, **variables: str) -> str:
        # All trees share the compiled dependencies, but each has its own binaries and documents.
        folders = {"CARGO_BUILD_BUILD_DIR": str(TARGET), "CARGO_TARGET_DIR": str(self.target)}
        return run("cargo", *arguments, cwd=self.folder, **folders, **variables)

    def text(self, pattern: str) -> str:
        return "\n".join(file.read_text() for file in sorted(self.folder.glob(pattern)))


THIS = Tree(ROOT, TARGET)


def check_out(commit: str) -> Tree:
    """Unpacks a release under the target folder."""
    folder = WORK / commit[:7]
    try:
        run("git", "cat-file", "-e", f"{commit}^{{commit}}")
    except Broken:
        sys.exit(f"release {commit} is not in this checkout; use a clone with its whole history")
    if not (folder / "unpacked").exists():
        folder.mkdir(parents=True, exist_ok=True)
        run("git", "archive", "--output", folder / "source.tar", commit)
        run("tar", "--extract", "--file", "source.tar", cwd=folder)
        # Cargo knows a crate by its version and its path within the workspace. With the same
        # version, it would take the release's crates and this tree's for each other.
        manifest = (folder / "Cargo.toml").read_text()
        manifest = re.sub(r'(?m)^(version = "[^"]+)"', rf'\1+{commit[:7]}"', manifest, count=1)
        manifest = manifest.replace('debug = "line-tables-only"', "debug = 0\nincremental = false")
        (folder / "Cargo.toml").write_text(manifest)
        (folder / "unpacked").touch()
    return Tree(folder, folder / "target")


@cache
def artifacts(tree: Tree) -> list[Any]:
    """Builds `iwf` as the README's test command does, so that nothing is compiled a second time."""
    build = "test --no-run --workspace --features soft-vocoder --test cli"
    output = tree.cargo(*build.split(), "--message-format=json-render-diagnostics")
    messages = map(json.loads, output.splitlines())
    return [message for message in messages if message["reason"] == "compiler-artifact"]


@cache
def iwf(tree: Tree) -> Path:
    (binary,) = [Path(it["executable"]) for it in artifacts(tree) if it["target"]["name"] == "iwf"]
    if ("+" in run(binary, "--version")) == (tree is THIS):
        raise Broken(f"{binary} was not built from {tree.folder}")
    return binary


def require(released: Iterable[str], present: Iterable[str]) -> int:
    """Fails unless every released fact is present. Gives their number."""
    facts = set(released)
    if not facts:
        raise Broken("nothing was found in the release, so nothing would be checked")
    if missing := facts - set(present):
        raise Broken("\n".join(f"missing: {fact}" for fact in sorted(missing)))
    return len(facts)


def manual_rows(release: Tree, page: str, heading: str) -> list[list[str]]:
    """For each row of the table whose first column has `heading`, the code in that column."""
    table = release.text(f"docs/{page}").split(f"\n| {heading} |")[1].split("\n\n")[0]
    return [re.findall("`(.+?)`", row.split("|")[1]) for row in table.splitlines()[2:]]
