"""A running `iwf`, with a radio channel and a client to make calls with."""

import itertools
import json
import os
import socket
import struct
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .trees import Broken, Tree, iwf

SECRET = "only-for-this-test"


def free_ports(count: int) -> list[int]:
    """Ports that are free for UDP and TCP, below those that the system hands out by itself."""
    ports: list[int] = []
    for port in range(26000 + os.getpid() % 100 * 10, 27500):
        with socket.socket(type=socket.SOCK_DGRAM) as udp, socket.socket() as tcp:
            try:
                udp.bind(("127.0.0.1", port))
                tcp.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.append(port)
        if len(ports) == count:
            return ports
    raise Broken("no ports are free")


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise Broken(f"timed out waiting for {what}")
        time.sleep(0.05)


class Node:
    """`iwf run` with an analog channel, which this class plays, and one SIP client.

    Its DMR system, vocoder chip and peer never answer. They are there for their metrics.
    """

    def __init__(self, folder: Path, channel: socket.socket, release: Tree) -> None:
        self.folder, self.channel, self.release = folder, channel, release
        self.sip, self.ops, self.usrp, dmr, chip, peer = free_ports(6)
        self.sequence = itertools.count()
        (folder / "iwf.toml").write_text(f"""
            system.domain = "lmr.example"
            sip.listen = "127.0.0.1:{self.sip}"
            media.ports = [27500, 27999]
            ops = {{ listen = "127.0.0.1:{self.ops}", token = "{SECRET}" }}
            records.file = "calls.jsonl"
            [[peer]]
            domain = "mc.example"
            address = "127.0.0.1:{peer}"
            probe_interval = "200ms"
            [[lmr]]
            name = "marine"
            kind = "usrp"
            listen = "127.0.0.1:{self.usrp}"
            remote = "127.0.0.1:{channel.getsockname()[1]}"
            mcptt_id = "sip:marine@lmr.example"
            [[lmr]]
            name = "city"
            kind = "dmr-homebrew"
            listen = "127.0.0.1:{dmr}"
            password = "{SECRET}"
            talkgroup_pool = [9001]
            vocoder = "ambeserver"
            ambeservers = ["127.0.0.1:{chip}"]
            [[user]]
            id = "sip:ana@lmr.example"
            name = "Ana"
            password = "{SECRET}"
            attributes = {{ role = "fire" }}
            location = [52.52, 13.40]
            [[trigger]]
            lmr = "marine"
            dtmf = "*91"
            invite = ["sip:ana@lmr.example"]
        """)

    def request(self, method: str, path: str) -> tuple[int, str, str]:
        """Gives the status, the content type and the body. The status is 0 if nothing listens."""
        body = b'{"attributes": {"zone": "north"}}' if method == "PATCH" else None
        headers = {"Authorization": f"Bearer {SECRET}"}
        url = f"http://127.0.0.1:{self.ops}{path}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            answer = opener.open(
                urllib.request.Request(url, body, headers, method=method), None, 10
            )
        except urllib.error.HTTPError as error:
            answer = error
        except urllib.error.URLError:
            return 0, "", ""
        with answer:
            return answer.status, answer.headers.get_content_type(), answer.read().decode()

    def metrics(self) -> str:
        return self.request("GET", "/metrics")[2]

    def status(self) -> Any:
        return json.loads(self.request("GET", "/api/v1/status")[2])

    def records(self) -> list[Any]:
        file = self.folder / "calls.jsonl"
        lines = file.read_text().split("\n")[:-1] if file.exists() else []
        return [json.loads(line) for line in lines]

    def send_usrp(self, kind: int, payload: bytes) -> None:
        """Sends speech (kind 0) or a DTMF key (kind 1) from the channel."""
        header = struct.pack(">4sI4xI4x", b"USRP", next(self.sequence), kind == 0)
        datagram = header + struct.pack("<I8x", kind) + payload
        self.channel.sendto(datagram, ("127.0.0.1", self.usrp))
        time.sleep(0.02)

    def talk(self) -> bool:
        """Talks for a second and does not unkey. Says whether one such burst has had the floor."""
        for _ in range(50):
            self.send_usrp(0, b"\x00\x10\x00\xf0" * 80)
        time.sleep(1)
        page = self.metrics()
        return 'outcome="played"' in page and 'cause="timed_out"' in page

    def call(self, invitee: str) -> subprocess.Popen[bytes]:
        """Calls with the release's own client."""
        command = f"call {invitee} --user sip:ana@lmr.example --server 127.0.0.1:{self.sip}"
        arguments = [str(iwf(self.release)), *command.split(), "--listen", "30s"]
        env, quiet = os.environ | {"IWF_PASSWORD": SECRET}, subprocess.DEVNULL
        return subprocess.Popen(arguments, env=env, stdout=quiet, stderr=quiet)


@contextmanager
def running(tree: Tree, release: Tree, log_filter: str, log: list[Any]) -> Iterator[Node]:
    """Runs a node. When it has stopped, its log lines are added to `log`."""
    with tempfile.TemporaryDirectory() as name, socket.socket(type=socket.SOCK_DGRAM) as channel:
        channel.bind(("127.0.0.1", 0))
        node, file = Node(Path(name), channel, release), Path(name, "log")
        arguments = f"run --config iwf.toml --log-format json --log {log_filter}".split()
        with file.open("w") as stderr:
            process = subprocess.Popen([str(iwf(tree)), *arguments], cwd=name, stderr=stderr)
        try:
            wait_for("the node to start", lambda: node.request("GET", "/readyz")[0] == 200)
            wait_for("the channel's link", lambda: any(it["up"] for it in node.status()["links"]))
            wait_for("the peer to be probed", lambda: '"up":false}' in peers(node))
            yield node
            process.terminate()
            process.wait(60)
        except Broken as error:
            raise Broken(f"{iwf(tree)}: {error}\n{file.read_text()}") from None
        finally:
            process.kill()
            process.wait()
        log.extend(json.loads(line) for line in file.read_text().splitlines())


def peers(node: Node) -> str:
    return json.dumps(node.status()["peers"], separators=(",", ":"))
