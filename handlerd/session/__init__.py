"""`handlerd session`: the optional program that runs as the person, inside their desktop."""
