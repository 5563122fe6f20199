"""Is a lock owed, and how is it delivered?"""
