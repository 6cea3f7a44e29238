"""MLflow's server on loopback, with a front page that leads the browser to the latest work.

MLflow keeps its mode, its assistant's panel and its charts in the browser, so no store can choose
them. Run it as ``python -m wpcg.pipeline.tracking.server DATABASE ARTIFACTS_URI PORT``.
"""

import json
import os
import sys
from importlib import resources
from typing import Any

HOST = "127.0.0.1"


def preamble(store: str) -> str:
    """What goes at the top of MLflow's page, for the store as it is at this moment."""
    from mlflow import MlflowClient

    from wpcg.pipeline.record.files import digest
    from wpcg.pipeline.tracking import views

    client, latest = MlflowClient(store), None
    if work := views.latest(client, [e.experiment_id for e in client.search_experiments()]):
        view = views.view(client, work)
        latest = {"experiment": work.experiment, "page": work.page, "view": view}
        latest["stamp"] = digest(work.stamp, view)
    front = resources.files("wpcg.pipeline.tracking").joinpath("front.html").read_text("utf-8")
    return front.replace("LATEST", json.dumps(latest).replace("<", r"\u003c"))


def main(database: str, artifacts: str, port: str) -> None:
    from sqlalchemy import URL

    store = URL.create("sqlite", database=database).render_as_string()
    # The names under which `mlflow server` hands these to its workers.
    os.environ.update(_MLFLOW_SERVER_FILE_STORE=store, _MLFLOW_SERVER_ARTIFACT_ROOT=artifacts)
    import uvicorn
    from flask import request
    from mlflow.server import app as pages
    from mlflow.server.fastapi_app import app

    @pages.after_request
    def prepare_browser(response: Any) -> Any:
        if request.path == "/" and response.status_code == 200:
            response.direct_passthrough = False
            head = f"<head>{preamble(store)}"
            response.set_data(response.get_data(True).replace("<head>", head, 1))
            response.headers["Cache-Control"] = "no-store"  # the next load may have newer work
        return response

    @pages.before_request
    def ignore_cached_front_page() -> None:
        if request.path == "/":
            for header in ("HTTP_IF_NONE_MATCH", "HTTP_IF_MODIFIED_SINCE"):
                request.environ.pop(header, None)

    uvicorn.run(app, host=HOST, port=int(port), log_level="warning", timeout_graceful_shutdown=2)


if __name__ == "__main__":
    main(*sys.argv[1:])
