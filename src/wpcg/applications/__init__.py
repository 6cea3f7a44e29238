"""What is built on the engine. Each application is one folder, which a reader can skip."""
