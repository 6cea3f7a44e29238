"""Mixed models: their sparse algebra, and the potential with the effects integrated out."""
