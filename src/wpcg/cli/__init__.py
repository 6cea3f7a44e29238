"""The ``wpcg`` command: one file a subcommand."""
