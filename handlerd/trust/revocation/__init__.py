"""CRLs and OCSP: fetching them, keeping them, and what they say about a certificate."""
