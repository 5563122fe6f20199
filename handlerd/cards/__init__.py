"""Card protocols, over a small transmit interface. Nothing here knows PC/SC."""
