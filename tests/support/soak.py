"""Random insertions, logins, swaps and restarts, each checked against what must follow from it."""

import random
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from smartcard import scard

from handlerd.demo.stack import wait_for
from tests.support.cards import CA, PIN, WRONG_PIN, Card
from tests.support.desk import other_program
from tests.support.directory import account_missing
from tests.support.peer import BUS
from tests.support.pki import RULE, upn

USERS = ("alice", "bob")


class Soak:
    """On a started `TokenDesk`. Six cards, among them a forgery, come and go in two readers."""

    def __init__(self, desk, seed):
        self.desk, self.random, self.done = desk, random.Random(seed), Counter()
        self.owners = {desk.enrolled("piv", user): user for user in USERS}
        self.owners[desk.enrolled("enroller", "bob")] = "bob"
        self.owners[Card(owner="stranger")] = ""
        genuine = next(iter(self.owners))
        self.forged = Card(owner="forger", certificate=genuine.certificate)
        self.owners[self.forged] = "alice"
        mapped = CA.issue("B", Card(owner="B").key, upn("bob@example.com"))
        self.mapped = Card(owner="B", certificate=mapped)
        self.owners[self.mapped] = "bob"
        rule = RULE.replace("{user}", "bob") + 'account = "bob"\n'
        (desk.directory / "conf.d/rule.toml").write_text(rule)
        assert desk.peer.call("Reload") is None
        self.cards, self.known, self.proved = [None, None], ["", ""], [False, False]
        self.last_enroller_owner = ""
        self.unsure = set()  # slots whose Enroller card has been beside another card of bob's
        self.piv_owners = set()  # all these cards look alike until they are read
        self.also_presumed = set()  # for the card that is in trouble
        self.due = set()  # who has to be locked by this step

    def step(self, restarts=True):
        slot = self.random.randrange(2)
        weights = {self.swap: 30, self.log_in: 40, self.pull: 15, self.switch_token_off_and_on: 2}
        weights |= dict.fromkeys((self.busy_card, self.failing_card, self.directory_outage), 2)
        if restarts:
            weights |= {self.restart_daemon: 1, self.restart_agent: 1, self.restart_pcscd: 1}
        (action,) = self.random.choices([*weights], [*weights.values()])
        self.done[action.__name__] += 1
        action(slot)
        self.check()

    def check(self):
        def as_expected():
            readers = self.desk.peer.get("Readers")
            for slot in self.unsure:  # presumed only if it is thought to be the card from before
                self.known[slot] = readers.get(self.desk.readers[slot], {}).get("user")
            return [readers.get(name) for name in self.desk.readers] == self.expected()

        kinds = [card and (card.kind, self.owners[card]) for card in self.cards]
        if ("piv", "bob") in kinds and ("enroller", "bob") in kinds:
            self.unsure.add(kinds.index(("enroller", "bob")))
            self.settle_owner(kinds.index(("piv", "bob")))
        wait_for(as_expected, f"{self.expected()}, after {self.done.total()} steps")
        self.piv_owners |= {owner for kind, owner in filter(None, kinds) if kind == "piv" and owner}
        self.drain()
        self.desk.peer.forget()

    def settle_owner(self, slot):
        def ownership():
            return self.desk.peer.get("Cards").get(self.desk.readers[slot], {}).get("ownership")

        wait_for(lambda: ownership() == "known", "the owner")

    def expected(self):
        return [
            {
                "state": "authenticated" if proved else "present" if card else "empty",
                "user": user,
                "profile": card.kind if card else "",
            }
            for card, user, proved in zip(self.cards, self.known, self.proved, strict=True)
        ]

    def lose(self, slots, cause):
        """Exactly those are locked who lose a card that is known, and have no proved one left."""
        losers = {self.known[slot] for slot in slots} - {""} | self.also_presumed
        for slot in slots:
            self.proved[slot] = False
        losers -= {user for user, proved in zip(self.known, self.proved, strict=True) if proved}
        cause()
        wait_for(lambda: self.locked() >= losers, f"the lock of {losers}")
        self.due = losers
        self.done["locks"] += len(losers)

    def locked(self):
        return {user for user, _ in self.desk.locks()}

    def drain(self):
        """Wait until the agent has acted on all that it has been sent, and forget those locks."""
        agent = self.desk.processes["agent"].pid
        for name in self.desk.peer.call("ListNames", **BUS):
            if self.desk.peer.call("GetConnectionUnixProcessID", "s", name, **BUS) == agent:
                self.desk.peer.call("Ping", destination=name, interface=f"{BUS['interface']}.Peer")
        wait_for(lambda: not Path(f"/proc/{agent}/task/{agent}/children").read_text(), "the locks")
        assert self.locked() == self.due
        self.desk.forget_locks()
        self.due = set()

    def place(self, slot, card):
        self.cards[slot] = card
        self.unsure.discard(slot)
        hidden = card and card.kind == "enroller"
        self.known[slot] = self.last_enroller_owner if hidden else self.owners.get(card, "")

    def pull(self, slot):
        self.lose([slot], lambda: self.desk.pull(slot, wait=False))
        self.place(slot, None)

    def swap(self, slot, card=None):
        card = card or self.random.choice([c for c in self.owners if c is not self.cards[1 - slot]])
        self.anew([slot], lambda: self.desk.insert(card, slot, wait=False), {slot: card})

    def anew(self, slots, cause, cards=None):
        """Afterwards the cards in these slots have been read again."""
        self.lose(slots, cause)
        for slot in slots:
            self.place(slot, (cards or {}).get(slot, self.cards[slot]))
            if self.cards[slot]:
                wait_for(lambda s=slot: self.desk.readers[s] in self.presented(), "the card")

    def presented(self):
        return [signal[2] for signal in self.desk.peer.signals if signal[0] == "CardPresented"]

    def log_in(self, _):
        user, right = self.random.choice(USERS), self.random.random() < 0.8
        sent = {card: card.pins_sent for card in self.cards if card}
        result = self.desk.peer.authenticate(PIN if right else WRONG_PIN, user)
        used = [card for card in sent if card.pins_sent > sent[card]]
        assert sum(card.pins_sent - sent[card] for card in used) <= 1
        assert all(self.owners[card] == user for card in used)
        genuine = [card for card in sent if self.owners[card] == user and card is not self.forged]
        assert (result is None) == (right and bool(used) and used[0] in genuine), result
        assert used or not genuine, result
        for card in used:
            slot = self.cards.index(card)
            self.known[slot] = user if right else self.known[slot]
            self.proved[slot] |= result is None
            card.commands.clear()
            if not right:  # so that no card comes near its last try
                self.log_in_again(card, slot, user)
            if card.kind == "enroller":
                self.last_enroller_owner = user
        self.done["authentications"] += result is None

    def log_in_again(self, card, slot, user):
        result = self.desk.peer.authenticate(PIN, user)
        assert result == ("BadSignature" if card is self.forged else None), result
        self.known[slot], self.proved[slot] = user, result is None

    def busy_card(self, slot):
        @contextmanager
        def held(card):
            with self.desk.stalled("daemon"):
                self.desk.insert(card, slot)
                holder = other_program(scard.SCARD_SHARE_EXCLUSIVE, None, self.desk.readers[slot])
                assert holder.__enter__()
            yield
            holder.__exit__(None, None, None)

        self.trouble(slot, held)

    def failing_card(self, slot):
        @contextmanager
        def failing(card):
            working, answer = card.tamper, self.random.choice((b"", b"\x6f\x00"))
            card.tamper = lambda *_: answer
            self.desk.insert(card, slot)
            yield
            card.tamper = working

        self.trouble(slot, failing)

    def directory_outage(self, slot):
        @contextmanager
        def outage(card):
            with account_missing("bob"):
                self.desk.insert(card, slot)
                yield

        self.trouble(slot, outage, self.mapped)

    def trouble(self, slot, trouble, card=None):
        """A card comes back and cannot be settled. It is pulled like that, or the trouble ends."""
        card = card or self.random.choice([*self.owners][: len(USERS)])
        for step in (
            lambda: self.pull(1 - slot),
            lambda: self.swap(slot, card),
            lambda: self.pull(slot),
        ):
            step()
            self.check()
        with trouble(card):
            wait_for(self.presented, "the card")
            assert self.desk.peer.get("Cards")[self.desk.readers[slot]]["ownership"] == "presumed"
            self.place(slot, card)
            if self.random.random() < 0.5:
                self.also_presumed = set() if card is self.mapped else self.piv_owners
                self.pull(slot)
                self.also_presumed = set()
        if self.cards[slot]:
            self.settle_owner(slot)

    def switch_token_off_and_on(self, slot):
        server = self.desk.tokens[slot].server
        self.anew([slot], lambda: (server.switch_off(), server.switch_on()))

    def restart_pcscd(self, _):
        self.anew([0, 1], lambda: (self.desk.kill("pcscd"), self.desk.start_pcscd()))

    def restart_daemon(self, _):
        history = self.desk.directory / "state/history/cards.json"
        if self.last_enroller_owner:
            wait_for(lambda: history.exists() and "enroller" in history.read_text(), "the history")
        self.lose([0, 1], lambda: self.desk.kill("daemon"))
        (self.desk.directory / "run/daemon.json").unlink(missing_ok=True)
        attached = len(self.desk.events("agent", "following the daemon"))
        self.desk.start_daemon()
        wait_for(
            lambda: len(self.desk.events("agent", "following the daemon")) > attached, "the agent"
        )
        for slot, card in enumerate(self.cards):
            self.place(slot, card)

    def restart_agent(self, _):
        self.desk.processes["agent"].terminate()
        self.desk.processes["agent"].wait()
        self.desk.start_agent()

    def holdings(self):
        """The threads and the descriptors of the daemon and the agent."""
        pids = [self.desk.processes[name].pid for name in ("daemon", "agent")]
        return [
            sum(len([*Path(f"/proc/{pid}/{part}").iterdir()]) for pid in pids)
            for part in ("task", "fd")
        ]

    def check_no_growth(self, before):
        """A card that is in has a thread, and the pool for look-ups fills up to six."""
        threads, descriptors = before
        wait_for(lambda: self.holdings()[0] <= threads + 8, "threads to end")
        wait_for(lambda: self.holdings()[1] <= descriptors, "descriptors to be closed")
