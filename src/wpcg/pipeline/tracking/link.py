from wpcg.pipeline.tracking.tracker import ENVIRONMENT, Tracker, Trackers  # noqa: F401

Link, Links = Tracker, Trackers
