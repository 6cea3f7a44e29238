"""A real one-node Slurm, from a scratch folder, in namespaces that have nothing but loopback.

As a program it is their first process, so its end is that of every daemon and job.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.pipeline.support import ROOT, enable_loopback

ISOLATED = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "unshare", "nsenter")
PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
START_SECONDS = 120
CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=20
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=2
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
MessageTimeout=60
NodeName=localhost NodeAddr=127.0.0.1 CPUs=3 RealMemory=16000
PartitionName=usual Nodes=localhost Default=YES PriorityTier=1
PartitionName=urgent Nodes=localhost PriorityTier=2
"""


class Slurm:
    """The way in: ``within`` goes before a command, and ``env`` in its environment."""

    def __init__(self, home, pid):
        self.within = ["nsenter", f"--target={pid}", "--net", "--uts"]
        self.env = {"SLURM_CONF": f"{home}/slurm.conf"}

    def __call__(self, *words, check=True):
        options = {"env": os.environ | self.env, "text": True, "capture_output": True}
        done = subprocess.run([*self.within, *words], **options)
        assert not (check and done.returncode), done.stderr
        return done.stdout


@contextmanager
def cluster():
    """Skips the test, with the reason, where Slurm cannot start."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        pytest.skip(f"Slurm needs {', '.join(missing)}: install Debian's slurm-wlm and munge.")
    if os.geteuid():
        pytest.skip("slurmd starts jobs only as root.")
    if refusal := subprocess.run([*ISOLATED, "true"], capture_output=True, text=True).stderr:
        pytest.skip(f"Slurm is started only in its own namespaces: {refusal.strip()}")
    with tempfile.TemporaryDirectory() as home:  # short: it holds sockets
        command = [*ISOLATED, sys.executable, "-m", "tests.pipeline.slurm", home]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
            try:
                if process.stdout.readline() != "ready\n":
                    log = Path(home, "log")
                    pytest.skip(f"Slurm did not start: {log.exists() and log.read_text()[-800:]}")
                yield Slurm(home, process.pid)
            finally:
                process.stdin.close()


def main(home):
    enable_loopback()
    # Slurm's look-ups fail on a host whose only address is 127.0.0.1, so loopback gets a second.
    with socket.socket() as handle:
        set_address, second = 0x8916, socket.inet_aton("127.0.0.2")  # SIOCSIFADDR
        fcntl.ioctl(
            handle, set_address, struct.pack("16sH2x4s16x", b"lo:1", socket.AF_INET, second)
        )
    socket.sethostname("localhost")
    os.chdir(home)
    os.environ.update(SLURM_CONF=f"{home}/slurm.conf", PATH=PATH)
    Path("slurm.conf").write_text(CONFIG.format(home=home))
    Path("munge.key").write_bytes(os.urandom(128))
    Path("munge.key").chmod(0o600)
    for name in ("state", "spool"):
        Path(name).mkdir()
    munged = ["munged", "--foreground", "--force", f"--socket={home}/munge.socket"]
    munged += [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
    deadline = time.monotonic() + START_SECONDS
    with Path("log").open("w") as log:
        daemons = [subprocess.Popen(munged, stdout=log, stderr=log)]

        def wait_until(ready):
            while not ready():
                if time.monotonic() > deadline or any(d.poll() is not None for d in daemons):
                    sys.exit(1)
                time.sleep(0.2)

        wait_until(Path("munge.socket").exists)
        daemons += [subprocess.Popen([d, "-D"], stdout=log, stderr=log) for d in PROGRAMS[1:3]]
        state = ["sinfo", "--noheader", "--format=%T"]
        wait_until(lambda: b"idle" in subprocess.run(state, capture_output=True).stdout)
    print("ready", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1])
