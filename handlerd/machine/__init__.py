"""The whole truth about state: events go in, effects come out. No I/O and no clock.

There is one `Reader` machine for each reader and one `Login` machine for each attempt, because
an attempt may be waiting for a token that has no reader yet. `Core` routes events to them.
`Levels` then makes of the cards and the outside handlers each person's policy level.

1. Only a proof (a verified signature over a fresh challenge, by the key of a certificate that
   is valid now and bound to the account) enters `authenticated`.
2. A result belongs to the insertion it started in. If the card left meanwhile, it is dropped.
3. Removal, reinsertion, a lost reader, a lost pcscd, sleep and an internal error all leave
   `authenticated`. A reset or exclusive use by another program is no event at all.
4. Every pair of state and event has a written outcome, in statecharts/.
5. A person is authenticated while any of their cards is. A loss names the card's owner only.
6. A start begins unauthenticated, and reports the cards that left while nobody watched.
7. Nothing slow stands between a removal and its signal: slow work is an effect, and its result
   comes back as an event.
"""
