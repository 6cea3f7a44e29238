"""Tables in, design matrices out."""
