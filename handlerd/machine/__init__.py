"""All decisions about state: events go in, effects come out. No I/O and no clock.

    presence/  Is a card in this reader (reader.py), and whose is it (ownership.py)?
    login/     How far has this attempt come, and which policy level does this person hold?
    core.py    Routes the daemon's events to the machines in those two.
    lock/      Is a lock owed (rule.py)? The lock agent runs this.

1. Only a proof (a verified signature over a fresh challenge, by the key of a certificate that
   is valid now and bound to the account) enters `authenticated`.
2. A result belongs to the insertion it started in. If the card left meanwhile, it is dropped.
3. Removal, reinsertion, a lost reader, a lost pcscd, sleep and an internal error all leave
   `authenticated`. A reset or exclusive use by another program is no event at all.
4. Every pair of state and event has a written outcome, in statecharts/. An impossible one raises.
5. A person is authenticated while any of their cards is. A loss names the card's owners only.
6. A start begins unauthenticated, and reports the cards that left while nobody watched.
7. Nothing slow stands between a removal and its signal: slow work is an effect, and its result
   comes back as an event.
8. "Could not tell" is never "nobody's". A card that cannot be read or looked up keeps its owner,
   or is presumed to belong to everyone who has had one like it. A presumption can only lock.
9. After a loss, each of the account's screens owes a lock until there is evidence against it. A
   card's grant ends with the card, however late its login completes.
"""
