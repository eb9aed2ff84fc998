"""Checks of the configuration and the command line."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .trees import THIS, Broken, Tree, iwf, require, run


def try_configuration(tree: Tree, release: Tree, text: str) -> tuple[bool, str, str]:
    """Runs `iwf check --users` beside the release's samples, which include its roster."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(release.folder / "config", folder, dirs_exist_ok=True)
        # The package's configuration names a folder that its installation makes.
        Path(folder, "tried.toml").write_text(text.replace("/var/log/iwf/", ""))
        command = [str(iwf(tree)), "check", "--users", "--config", "tried.toml"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    return done.returncode == 0, done.stdout, done.stderr


def samples(release: Tree) -> list[str]:
    files = [*release.folder.glob("config/*.toml"), *release.folder.glob("deploy/deb/*.toml")]
    return [file.read_text() for file in files]


def check_configurations(release: Tree) -> int:
    """The samples and the manual's examples load, and give the same users."""
    examples = re.findall(r"(?s)```toml\n(.*?)```", release.text("docs/*.md"))
    examples = [f"[system]\ndomain = 'lmr.example'\n{example}" for example in examples]
    count = 0
    for text in samples(release) + examples:
        was_valid, before, _ = try_configuration(release, release, text)
        if not was_valid and text in examples:
            continue  # It names files that only the reader has, such as certificates.
        is_valid, after, errors = try_configuration(THIS, release, text)
        # The last line is a summary for people. The others are the users.
        if not is_valid or before.splitlines()[:-1] != after.splitlines()[:-1]:
            raise Broken(f"{text}\nThe release says:\n{before}\nThis tree says:\n{errors}{after}")
        count += 1
    return count


def check_keys(release: Tree) -> int:
    """Every key of every table is still known. An unknown key makes `iwf check` list them."""
    headers = re.findall(r"`(\[\[?[a-z_.]+\]\]?)`", release.text("docs/configuration.md"))

    def keys(tree: Tree) -> Iterator[str]:
        for text in samples(release) + sorted(set(headers)):
            text = re.sub(r"(?m)^(\[.*|\A)", "\\1\nzzzzzzzzzzzz = 1\n", "\n" + text)
            errors = try_configuration(tree, release, text)[2]
            for line, table, known in re.findall(r":(\d+): (\S*?)z{12}: .*one of: (.*)", errors):
                # The keys of an [[lmr]] table depend on its kind.
                rest = "\n".join(text.splitlines()[int(line) :]).split("\n[")[0]
                kind = "".join(re.findall(r'(?m)^kind =( ".*?")', rest))
                yield from (f"{table}{key}{kind}" for key in known.split(", "))

    return require(keys(release), keys(THIS))


def check_flags(release: Tree) -> int:
    """Every command and flag remains, with its short form, variable, default and values."""

    def facts(tree: Tree, *command: str) -> Iterator[str]:
        subject = name = " ".join(["iwf", *command])
        yield name
        text = run(iwf(tree), *command, "--help")
        for line in text.splitlines():
            if flag := re.match(r" +(?:(-\w), )?(--[\w-]+)( <)?|  [\[<](\w+)", line):
                subject = f"{name} {flag[2] or flag[4]}"
                yield f"{subject} {'with' if flag[3] else 'without'} a value"
                if flag[1]:
                    yield f"{subject} as {flag[1]}"
            for detail in re.findall(r"\[(env: \w+|default: [^]]*)|^ +- ([\w-]+)", line):
                yield f"{subject} {''.join(detail)}"
            for values in re.findall(r"\[possible values: (.*)]", line):
                yield from (f"{subject} {value}" for value in values.split(", "))
        listed = text.partition("\nCommands:\n")[2].split("\n\n")[0]
        for subcommand in set(re.findall(r"(?m)^  ([\w-]+)", listed)) - {"help"}:
            yield from facts(tree, *command, subcommand)

    return require(facts(release), facts(THIS))
