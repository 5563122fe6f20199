"""Each account's password, encrypted to its cards, so that a login by PIN opens the keyring."""
