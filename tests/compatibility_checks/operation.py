"""Checks of what a running node shows: its metrics, routes, call records and log."""

import json
import re
import time
from collections.abc import Iterator
from functools import cache
from typing import Any

from .node import running, wait_for
from .trees import THIS, Broken, Tree, manual_rows, require


def shape(value: Any, path: str) -> Iterator[str]:
    """The path of each field of a JSON value, and the type of each that is not null."""
    yield path
    if value is not None:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"
    if isinstance(value, dict):
        for key, field in value.items():
            yield from shape(field, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from shape(item, f"{path}[]")


def series(page: str, with_label_values: bool) -> Iterator[str]:
    """The names, types and labels on a page of metrics."""
    yield from re.findall(r"(?m)^# TYPE (.*)", page)
    for name, labels in re.findall(r"(?m)^(\w+)(\{.*\})? ", page):
        yield name
        pairs = re.findall(r'(\w+)="(.*?)"', labels)
        # The port of the chip differs from run to run.
        kept = [f"{k}={v}" if with_label_values and k != "server" else k for k, v in pairs]
        yield f"{name}{{{','.join(sorted(kept))}}}"


@cache
def observe(tree: Tree, release: Tree) -> dict[str, set[str]]:
    """Takes a node through calls that touch every metric, route and field of a call record."""
    requests = [
        f"GET {row[0]}" for row in manual_rows(release, "operating.md", "Path on `[ops] listen`")
    ]
    requests += [
        row[0].replace(" ", " /api/v1") for row in manual_rows(release, "admin-api.md", "Request")
    ]
    # Releasing the call comes last, so that the other routes have a call to show.
    requests.sort(key=lambda request: request.startswith("DELETE"))
    routes: set[str] = set()
    with running(tree, release, "info", []) as node:
        # The series that exist from the start are the same in every run. Later ones are not.
        metrics = set(series(node.metrics(), with_label_values=True))

        # The channel dials a user who is not registered, and a client calls a user who is unknown.
        for key in "*91":
            node.send_usrp(1, key.encode())
            time.sleep(0.3)
        wait_for("the channel's call to fail", lambda: "iwf_radio_calls_total{" in node.metrics())
        node.call("sip:nobody@lmr.example").wait(60)
        node.channel.sendto(b"not USRP", ("127.0.0.1", node.usrp))

        # The channel talks in a call. It tries again if it was too early to get the floor.
        client = node.call("sip:marine@lmr.example")
        try:
            wait_for("the call", lambda: re.search(r"(?m)^iwf_legs_active 1", node.metrics()))
            wait_for("a transmission to be played and cut short", node.talk)
            call = str(node.status()["calls"][0]["id"])
            examples = {"MCPTT_ID": "sip:ana@lmr.example", "ID": call, "...": "role%3Dfire"}
            for request in requests:
                method, path = request.split()
                for placeholder, example in examples.items():
                    path = path.replace(placeholder, example)
                status, content_type, body = node.request(method, path)
                if path.endswith("/v1/"):
                    continue  # The manual gives it as the prefix of the API's routes.
                if tree is release and status >= 300:
                    raise Broken(f"{request} is not tried properly: {status} {body}")
                routes.add(f"{request} gives {status} {content_type}")
                if content_type == "application/json":
                    routes.update(shape(json.loads(body), f"{request} "))
            client.wait(60)
        finally:
            client.kill()
        wait_for("the record", lambda: any(str(it["id"]) == call for it in node.records()))
        metrics.update(series(node.metrics(), with_label_values=False))
        records = {fact for record in node.records() for fact in shape(record, "record")}
    return {"metrics": metrics, "routes": routes, "records": records}


def check_metrics(release: Tree) -> int:
    """Every metric keeps its name, type and labels, and each that the manual names exists."""
    cells = re.findall(r"(?m)^\| (`(?:iwf|process)_.*?) \|", release.text("docs/*.md"))
    named = {name for cell in cells for name in re.findall(r"`(\w+)[`{]", cell)}
    present = observe(THIS, release)["metrics"]
    present = present | {fact.split()[0] for fact in present}
    return require(observe(release, release)["metrics"] | named, present)


def check_routes(release: Tree) -> int:
    """Every route in the manual answers with the same status, content type and JSON fields."""
    return require(observe(release, release)["routes"], observe(THIS, release)["routes"])


def check_records(release: Tree) -> int:
    """Every field of a call record remains, with its type."""
    named = {f"record.{it}" for row in manual_rows(release, "operating.md", "Field") for it in row}
    return require(observe(release, release)["records"] | named, observe(THIS, release)["records"])


def check_log_filters(release: Tree) -> int:
    """A filter that names a module of the released gateway selects the lines that it did."""

    def lines(tree: Tree, log_filter: str) -> dict[str, set[str]]:
        log: list[Any] = []
        with running(tree, release, log_filter, log):
            pass
        return {line["message"]: set(line) for line in log}

    # Only lines that both write at all are compared: the wording of a line is not promised.
    before, after = lines(release, "info"), lines(THIS, "info")
    common = before.keys() & after.keys()
    count = require(set().union(*(before[it] for it in common)), set().union(*after.values()))
    source = release.folder / "gateway/src"
    logging = [file for file in source.rglob("*.rs") if "tracing::" in file.read_text()]
    modules = {f"iwf_gateway::{file.relative_to(source).parts[0]}" for file in logging}
    for module in sorted(modules | {"iwf_gateway"}):
        selected = [common & lines(tree, f"{module}=info").keys() for tree in (release, THIS)]
        if selected[0] != selected[1]:
            raise Broken(f"--log {module}=info selected {selected[0]}, and selects {selected[1]}")
        count += len(selected[0])
    return count
