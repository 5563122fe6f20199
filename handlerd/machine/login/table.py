"""The states of a login. The guards and the actions are the methods of attempt.Login."""

from handlerd.machine.chart import ELSE, IGNORED, STAY, Chart, Row, Table, ignoring

_FAILS = ("failed", "finish")
_OPEN: Row = {
    # Answers from the caller, a card or a handler may come late, or twice.
    **ignoring("pin_entered", "confirmed", "heard", "touch_wanted", "ready", "proved", "declined"),
    **ignoring("handler_says", "handler_asks"),
    "waited": (STAY, "lose_patience"),
    "refused": _FAILS,
    "cancelled": ("failed", "stop"),
}
_LOOKS: Row = {
    **_OPEN,
    "card_found": {
        "pad_chosen": ("verifying", "take_card", "verify_on_pad"),
        "has_text": ("verifying", "take_card", "verify"),
        ELSE: ("checking", "take_card", "check"),
    },
    "no_card": ("waiting_for_card", "ask_for_card"),
    "wrong_card": ("wrong_card", "ask_for_other_card"),
    "ask_anyway": ("waiting_for_pin", "explain", "ask_for_pin"),
    "handler_next": ("waiting_for_handler", "ask_handler"),
    "satisfied": ("succeeded", "finish"),
}
# One entry of a PIN goes to one card, once. Otherwise the next card gets its turn.
_DECLINED = {
    "is_final": ("failed", "judge", "take_refusal"),
    ELSE: ("looking", "judge", "pass_over_card"),
}

TABLE: Table = {
    "looking": _LOOKS,
    "waiting_for_card": {**_LOOKS, "no_card": IGNORED},
    "wrong_card": {**_LOOKS, "wrong_card": IGNORED},
    "checking": {
        **_OPEN,
        "ready": {
            "pad_forbidden": ("looking", "pass_over_pad"),
            "pad_last_try": ("confirming", "warn", "take_pad", "ask_for_confirmation"),
            "has_pad": ("verifying", "warn", "take_pad", "verify_on_pad"),
            "bare_enter": ("looking", "pass_over_keyboard"),
            "would_repeat": ("failed", "refuse_second_card"),
            ELSE: ("waiting_for_pin", "warn", "ask_for_pin"),
        },
        "declined": _DECLINED,
        "waited": {
            "delays_prompt": ("looking", "lose_patience", "drop_card"),
            ELSE: (STAY, "lose_patience"),
        },
        "card_left": ("looking", "drop_card"),
    },
    "waiting_for_pin": {
        **_OPEN,
        "pin_entered": ("looking", "take_pin", "drop_card"),
        "card_left": (STAY, "drop_card"),
    },
    "verifying": {
        **_OPEN,
        "touch_wanted": (STAY, "ask_for_touch"),
        # The one path into `authenticated`.
        "proved": {
            "is_owner": ("looking", "grant", "warn_late", "note_done", "drop_card"),
            ELSE: ("failed", "refuse_stranger"),
        },
        "declined": {"may_confirm": ("confirming", "ask_for_confirmation"), **_DECLINED},
        "card_left": ("failed", "judge", "take_refusal"),
    },
    "confirming": {
        **_OPEN,
        "confirmed": ("looking", "confirm", "drop_card"),
        "pin_entered": {
            "says_yes": ("looking", "confirm", "drop_card"),
            ELSE: ("failed", "keep_last_try"),
        },
        "card_left": (STAY, "drop_card"),
    },
    "waiting_for_handler": {
        **_OPEN,
        "heard": {"handler_agrees": ("looking", "note_done"), ELSE: _FAILS},
        "handler_says": (STAY, "show_handlers_text"),
        "handler_asks": {
            "may_be_asked": ("answering_handler", "ask_handlers_question"),
            ELSE: ("failed", "refuse_question"),
        },
    },
    # The login does not go on until it has the answer, which a card would take for its PIN.
    "answering_handler": {
        **_OPEN,
        "heard": {"handler_agrees": (STAY, "note_done"), ELSE: _FAILS},
        "pin_entered": {
            "handler_has_agreed": ("looking",),
            ELSE: ("waiting_for_handler", "answer_handler"),
        },
    },
    "succeeded": {},
    "failed": {},
}
CHART = Chart(TABLE)
