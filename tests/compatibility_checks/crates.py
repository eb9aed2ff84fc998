"""Checks for programs that are built on the published crates."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import tomllib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from .trees import ROOT, TARGET, THIS, WORK, Broken, Tree, artifacts, require, run

PUBLISHED = ["mcptt-core", "sip-ua", "lmr-adapters", "iwf-gateway"]
# It must read the rustdoc JSON of the toolchain in use. Rust 1.95 writes format 57.
SEMVER_CHECKS = "0.51.0"


def check_example_adapter(release: Tree) -> int:
    """The release's example adapter compiles against this tree, and passes its conformance test."""
    # Through Cargo it would be a workspace of its own, and this tree would be compiled again.
    manifest = tomllib.loads(release.text("tests/Cargo.toml"))
    wanted = {name.replace("-", "_") for name in manifest["dependencies"]}
    libraries = {
        it["target"]["name"]: file
        for it in artifacts(THIS)
        for file in it["filenames"]
        if it["target"]["name"] in wanted and file.endswith(".rlib")
    }
    options = ["--edition=2024", f"-Ldependency={TARGET}/debug/deps", "--cap-lints=allow"]
    options += [f"--extern={name}={file}" for name, file in libraries.items()]
    source, binary = release.folder / "tests/examples/intercom/main.rs", WORK / "intercom"
    run("rustc", *options, source, "-o", binary)
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write("""
            system.domain = "lmr.example"
            [[lmr]]
            name = "gate"
            kind = "intercom"
            listen = "127.0.0.1:4000"
            remote = "127.0.0.1:4001"
            mcptt_id = "sip:gate@lmr.example"
        """)
        file.flush()
        run(binary, "check", "--config", file.name)
    run("rustc", *options, "--test", source, "-o", binary)
    passed = re.findall(r"ok  (.*)", run(binary, "--nocapture"))
    return require(passed, passed)


def install_semver_checks() -> Path:
    """Installs the pinned version in Cargo's home, under a folder of its own, if it is not there."""
    home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    root = home / f"semver-checks-{SEMVER_CHECKS}"
    if not (root / "bin/cargo-semver-checks").exists():
        print(f"installing cargo-semver-checks {SEMVER_CHECKS}", flush=True)
        # It runs once, so optimising it would take far longer than it saves. Its own manifest
        # optimises its dependencies even in a debug build, which has to be overridden.
        install = ["install", "--locked", "--debug", "--root", str(root)]
        install += ["--config", 'profile.dev.package."*".opt-level=0']
        quick = {"CARGO_PROFILE_DEV_DEBUG": "false", "CARGO_INCREMENTAL": "0"}
        run("cargo", *install, f"cargo-semver-checks@{SEMVER_CHECKS}", cwd=ROOT, **quick)
    return root / "bin/cargo-semver-checks"


@cache
def rustdoc_json(tree: Tree) -> Path:
    """Describes the tree's libraries, from the dependencies that `cargo check` has compiled."""
    # JSON output is unstable. Only rustdoc may see RUSTC_BOOTSTRAP: several build scripts watch
    # that variable, and everything that depends on them would be compiled again.
    wrapper = WORK / "rustdoc"
    wrapper.write_text(
        '#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@" -Z unstable-options --output-format=json '
        "--document-private-items --document-hidden-items --cap-lints=allow\n"
    )
    wrapper.chmod(0o755)
    shutil.rmtree(tree.target / "doc", ignore_errors=True)
    tree.cargo("doc", "--workspace", "--lib", "--no-deps", RUSTDOC=str(wrapper))
    return tree.target / "doc"


def check_api(release: Tree) -> int:
    """The published crates keep their features, and cargo-semver-checks finds no break in them."""

    def features(tree: Tree) -> Iterator[str]:
        for it in json.loads(tree.cargo("metadata", "--no-deps", "--format-version=1"))["packages"]:
            if it["name"] in PUBLISHED:
                yield from (f"{it['name']} {feature}" for feature in ["", *it["features"]])

    count = require(features(release), features(THIS))
    tool, breaks = install_semver_checks(), []
    for crate in PUBLISHED:
        old, new = (rustdoc_json(it) / f"{crate.replace('-', '_')}.json" for it in (release, THIS))
        # Whatever the version numbers say, this tree may only add to the release.
        command = [str(tool), "semver-checks", "--release-type=minor", "--color=never"]
        command += [f"--baseline-rustdoc={old}", f"--current-rustdoc={new}"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        passed = re.search(r"checks: ([1-9]\d*) pass", done.stderr)
        if done.returncode != 0 or not passed:
            breaks.append(f"{crate}:\n{done.stdout}{done.stderr}")
        else:
            count += int(passed[1])
    if breaks:
        raise Broken("\n".join(breaks))
    return count
