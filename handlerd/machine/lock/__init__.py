"""Is a lock owed, and how is it delivered? (Rule 9.)

facts.py           What the lock agent saves between runs.
rule.py            Does this screen owe a lock? One function of those facts.
delivery.py        When to send the lock again.
desktops.py        What each desktop does.
losses.py          Updates the facts from the daemon's news.
agent.py           Updates them from logind's, and works out the effects after every event.
journal.py         The daemon's side: the losses and logins that it publishes.
session_helper.py  The two machines of `handlerd session`.

Times are microseconds since boot, including sleep. 0 means never.
"""
