"""The demo, and the private pcscd and bus on which it and the tests run."""
