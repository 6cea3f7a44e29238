from wpcg.pipeline.config.credentials import hide, scrub  # noqa: F401
