"""A build, a killed and resumed build, and a solve across four hosts; and their traffic."""

import argparse
import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from common import ENVIRONMENT, EXAMPLES, OUT, show
from traffic import Traffic

import hsfem_mpi as hs

LOCAL_HOSTS = Path(__file__).parent.parent / "local-hosts"
HSFEM = [sys.executable, "-m", "hsfem_mpi"]
TIME_OUT = 900
SAME = 1e-6
SIZED = {"samples.rule": "sobol", "basis.size": 6, "basis.probe_count": 39}


class Hosts:
    def __init__(self, name: str) -> None:
        self.name = name

    def command(self, ranks: int, *words: object) -> list[str]:
        return [*map(str, (LOCAL_HOSTS, "mpiexec", self.name, ranks, *HSFEM, *words))]

    def sent(self) -> int:
        return int(subprocess.check_output([LOCAL_HOSTS, "bytes", self.name]))

    def run(self, ranks: int, *words: object) -> tuple[float, float, str]:
        """The seconds, the megabytes that all hosts sent, and the log."""
        before, start = self.sent(), time.perf_counter()
        log = finished(self.command(ranks, *words))
        return time.perf_counter() - start, (self.sent() - before) / 1e6, log

    def kill_rank_on(self, host: int) -> None:
        found = subprocess.check_output(["ip", "netns", "pids", f"{self.name}-{host}"])
        for process in map(int, found.split()):
            with suppress(OSError):
                if b"hsfem_mpi" in Path(f"/proc/{process}/cmdline").read_bytes().split(b"\0"):
                    os.kill(process, signal.SIGKILL)


@contextmanager
def four_hosts(delay: int) -> Iterator[Hosts]:
    name = f"hsfem{os.getpid()}"
    if status := subprocess.run([LOCAL_HOSTS, "start", name, str(delay)], check=False).returncode:
        sys.exit(status)
    try:
        yield Hosts(name)
    finally:
        subprocess.run([LOCAL_HOSTS, "stop", name], check=True)


def finished(command: list[str]) -> str:
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=TIME_OUT,
        env=ENVIRONMENT, check=False,
    )  # fmt: skip
    if done.returncode:
        sys.exit(f"status {done.returncode} from {shlex.join(command)}\n{done.stdout}{done.stderr}")
    return done.stderr


def killed(hosts: Hosts, problem: Path, model: Path) -> None:
    """Start a build, and kill the third host's rank once there is a checkpoint."""
    command = hosts.command(4, "build", problem, "-o", model, "--checkpoint-every", 0)
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    job = subprocess.Popen(command, env=ENVIRONMENT, **quiet)
    deadline = time.monotonic() + TIME_OUT
    while not Path(f"{model}.checkpoint").exists():
        if job.poll() is not None or time.monotonic() > deadline:
            sys.exit("the build wrote no checkpoint")
        time.sleep(0.01)
    hosts.kill_rank_on(3)
    if job.wait(TIME_OUT) == 0 or model.exists():
        sys.exit("the build ended before it was killed; give it more samples")


def gap(found: Path, wanted: Path) -> float:
    """The largest difference of any mean or SD, over the largest value of its kind."""
    results = [hs.load_result(path) for path in (found, wanted)]
    pairs = [results, *([r.quantities[name] for r in results] for name in results[1].quantities)]
    arrays = [[np.asarray(getattr(x, s)) for x in pair] for pair in pairs for s in ("mean", "std")]
    return max(float(np.abs(a - b).max() / np.abs(b).max()) for a, b in arrays)


def trial(hosts: Hosts, problem: Path, folder: Path) -> None:
    alone, model, resumed = (folder / f"{name}.h5" for name in ("alone", "hosts", "resumed"))
    for path in (resumed, Path(f"{resumed}.checkpoint")):
        path.unlink(missing_ok=True)
    wanted, found = folder / "wanted.h5", folder / "found.h5"
    finished([*HSFEM, "build", str(problem), "-o", str(alone)])
    finished([*HSFEM, "solve", str(alone), "-o", str(wanted)])

    def solved(name: str, path: Path, *words: str) -> list[object]:
        return [name, *hosts.run(4, "solve", path, "-o", found, *words)[:2], gap(found, wanted)]

    rows = [["build", *hosts.run(4, "build", problem, "-o", model)[:2], ""]]
    rows.append(solved("solve", model))
    rows.append(solved("solve on one matrix", model, "--set", "parallel.ranks_per_group=4"))
    killed(hosts, problem, resumed)
    *figures, log = hosts.run(5, "build", problem, "-o", resumed)
    if "resuming from" not in log:
        sys.exit("the build did not resume")
    rows += [["killed, and resumed on 5 ranks", *figures, ""], solved("its solve", resumed)]
    show("Across four hosts", ["", "s", "MB sent", "gap to one rank"], rows)
    if not all(row[-1] == "" or row[-1] < SAME for row in rows):
        sys.exit("the hosts' answers differ from that of one rank")


def traffic(hosts: Hosts, folder: Path) -> None:
    rows, problem = [], EXAMPLES / "gauss.toml"
    for name, memory in (("the sums fit", 4), ("they do not", 0.3)):
        sent, counted = [], []
        for count in (1024, 10240):
            keys = SIZED | {"samples.count": count, "parallel.memory_gb": memory}
            settings = [f"--set={key}={value}" for key, value in keys.items()]
            sent.append(hosts.run(4, "build", problem, "-o", folder / "sent.h5", *settings)[1])
            counted.append(Traffic.of(hs.load_problem(problem, keys), 4))
        totals = [4 * (one.in_pool + one.to_owners) / 1e6 for one in counted]
        rows.append([name, counted[-1].pool_size, *sent, sent[1] / sent[0], *totals])
    header = ["", "pool", "1,024 samples", "10,240", "ratio", "by count: 1,024", "10,240"]
    show("MB between the hosts, for 3,969 nodes", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/benchmark hosts", description=__doc__)
    parser.add_argument("--delay", type=int, default=0, metavar="MS", help="each way on each link")
    parser.add_argument("--problem", type=Path, help="in place of the aquifer example")
    parser.add_argument("--folder", type=Path, default=OUT)
    given = parser.parse_args()
    with four_hosts(given.delay) as made:
        trial(made, given.problem or EXAMPLES / "aquifer.toml", given.folder)
        if not (given.delay or given.problem):
            traffic(made, given.folder)
