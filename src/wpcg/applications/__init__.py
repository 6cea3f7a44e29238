"""What is built on the engine. Each application is one folder, which a reader can skip."""

# All that the pipeline knows of them. They are named, not imported, so that each loads alone.
JOBS = (  # subclasses of ``Job``; a run does the last one that takes it
    "wpcg.applications.posteriors.job:Infer",
    "wpcg.applications.species.job:Evolve",
)
REFERENCES = (  # for ``reference=independent``: from a problem and its config to ρ*, or None
    "wpcg.applications.paper.references:independent_solution",
)
