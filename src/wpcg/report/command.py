from wpcg.cli.report import main, report  # noqa: F401
