"""Reading certificates and CRLs from files, in every form that people save them."""
