"""The remote token: its server, wire format, keypad and pairing."""
