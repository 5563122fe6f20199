"""pcscd: watching readers and talking to the cards in them. The only user of pyscard."""
