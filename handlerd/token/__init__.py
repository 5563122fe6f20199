"""Virtual cards, and a private pcscd and bus to run them on. The daemon never imports this."""
