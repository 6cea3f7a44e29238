"""The paper's examples, and others with a known answer."""
