"""An attempt to log in: the choice of a card, the typed text, and the policy levels."""
