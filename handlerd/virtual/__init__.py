"""Virtual cards, and serving them to pcscd. The daemon never imports this."""
