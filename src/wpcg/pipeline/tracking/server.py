"""MLflow's server on loopback, with a front page that sets the browser up for wpcg's runs.

MLflow keeps its mode and its assistant's panel in the browser, so no store can choose them.
Run it as ``python -m wpcg.pipeline.tracking.server DATABASE ARTIFACTS_URI PORT PAGE``.
"""

import json
import os
import sys
from typing import Any

HOST = "127.0.0.1"
# Each is set only where the browser has no value yet, so a user's own choice stays.
PREFERENCES = {
    "mlflow.workflowType_v1": "machine_learning",  # or a click on a run opens the GenAI pages
    "mlflow.assistant.fab.autoOpenedOnFirstLoad_v1": True,
}
SCRIPT = """<script>
for (const [key, value] of Object.entries(%s))
  if (localStorage.getItem(key) === null) localStorage.setItem(key, JSON.stringify(value));
if (!location.hash) location.replace(%s);
</script>"""


def main(database: str, artifacts: str, port: str, page: str) -> None:
    from sqlalchemy import URL

    store = URL.create("sqlite", database=database).render_as_string()
    # The names under which `mlflow server` hands these to its workers.
    os.environ.update(_MLFLOW_SERVER_FILE_STORE=store, _MLFLOW_SERVER_ARTIFACT_ROOT=artifacts)
    import uvicorn
    from flask import request
    from mlflow.server import app as pages
    from mlflow.server.fastapi_app import app

    script = SCRIPT % (json.dumps(PREFERENCES), json.dumps(page))

    @pages.after_request
    def prepare_browser(response: Any) -> Any:
        if request.path == "/" and response.status_code == 200:
            response.direct_passthrough = False
            response.set_data(response.get_data(True).replace("<head>", f"<head>{script}", 1))
            response.headers["Cache-Control"] = "no-store"  # the next server has another page
        return response

    @pages.before_request
    def ignore_cached_front_page() -> None:
        if request.path == "/":
            for header in ("HTTP_IF_NONE_MATCH", "HTTP_IF_MODIFIED_SINCE"):
                request.environ.pop(header, None)

    uvicorn.run(app, host=HOST, port=int(port), log_level="warning", timeout_graceful_shutdown=2)


if __name__ == "__main__":
    main(*sys.argv[1:])
