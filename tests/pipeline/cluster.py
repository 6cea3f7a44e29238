"""A sweep on two Ray nodes that logs to an MLflow server, which stops halfway.

Ray contacts cloud metadata addresses when it starts, so this program runs only in a network
namespace that has nothing but loopback. Its arguments are those of the sweep.
"""

import os
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.pipeline.support import command, count, enable_loopback, finish, start, wait_for
from wpcg.cli.ui import serving

PORT = 5000
DATABASE = Path("server/mlflow.db").resolve()


def main(sweep: list[str]) -> None:
    enable_loopback()
    tracking = f"tracking.uri=http://127.0.0.1:{PORT}"
    with ExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory())  # short: it holds sockets
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        os.environ.update(
            HOME=home,
            RAY_TMPDIR=home,
            RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
            RAY_USAGE_STATS_ENABLED="0",
            NO_PROXY="127.0.0.1",
        )
        from ray.cluster_utils import Cluster  # only now: it reads the environment on import

        cluster = Cluster()  # its token goes into HOME
        stack.callback(cluster.shutdown)
        for name in ("head", "second"):
            os.environ["NODE"] = name
            cluster.add_node(num_cpus=1, include_dashboard=False)
        server = (DATABASE, DATABASE.with_name("artifacts"), PORT)
        with serving(*server):
            address = f"hydra.launcher.ray.init.address={cluster.address}"
            process = start(*sweep, "hydra/launcher=ray_cluster", address, tracking)
            stack.callback(process.kill)
            wait_for(lambda: count(DATABASE, "runs WHERE status = 'FINISHED'") >= 2, process)
        Path("go").touch()  # the later jobs have waited for the server to stop
        print(finish(process))
        with serving(*server):
            print(command("sync", tracking))


if __name__ == "__main__":
    main(sys.argv[1:])
