ACCOUNTS = {"alice": 61001, "bob": 61002}
