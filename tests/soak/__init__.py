"""``make soak``: commands are killed at random moments, repeated, and compared with calm ones."""
