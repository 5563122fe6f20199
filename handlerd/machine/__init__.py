"""All decisions about state: events go in, effects come out. No I/O and no clock.

    reader.py     Is a card in this reader, and is it authenticated? One machine for each reader.
    ownership.py  Whose card is it? One for each insertion. history.py has the earlier owners.
    login.py      How far has this attempt come? One for each attempt.
    levels.py     Which policy level does this person hold?
    advice.py     What should a person do after a failed login?
    core.py       Routes the daemon's events to the machines above.
    lock.py       Is a lock owed? One for each account that has lost a card. The lock agent runs
                  these, through lock_router.py.
    screen.py     Has this desktop's screen locked? `handlerd session` runs these.

1. Only a proof (a verified signature over a fresh challenge, by the key of a certificate that
   is valid now and bound to the account) enters `authenticated`.
2. A result belongs to the insertion it started in. If the card left meanwhile, it is dropped.
3. Removal, reinsertion, a lost reader, a lost pcscd, sleep and an internal error all leave
   `authenticated`. A reset or exclusive use by another program is no event at all.
4. Every pair of state and event has a written outcome, in statecharts/.
5. A person is authenticated while any of their cards is. A loss names the card's owners only.
6. A start begins unauthenticated, and reports the cards that left while nobody watched.
7. Nothing slow stands between a removal and its signal: slow work is an effect, and its result
   comes back as an event.
8. "Could not tell" is never "nobody's". A card that cannot be read or looked up keeps its owner,
   or is presumed to belong to whoever last had one like it. A presumption can only lock.
9. A lock is owed until it is seen to have happened. A login that a card granted does not outlive
   the card, even if it completes after the card has left. A later login by password is left alone.
"""
