"""Trust decisions: certificates, the proof of a key, and who has enrolled which card."""
