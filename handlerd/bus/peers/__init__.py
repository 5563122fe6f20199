"""Clients of other services: logind, systemd, BlueZ and the desktops."""
