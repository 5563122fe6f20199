"""The daemon: carries out what the machine decides, and tells it what happens."""
