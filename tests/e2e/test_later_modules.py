"""What the modules after ours are given, and may ask, after a login by PIN."""

from tests.support.cards import PIN
from tests.support.pam import Pam, password_module, passwords_tried, profile

PASSWORD = "correct horse"


def stack(desk, later):
    """As pam-auth-update writes it."""
    ours = profile("handlerd").replace("success=done", "success=1")
    others = f"requisite {password_module(desk, PASSWORD)}", later, "required pam_permit.so"
    return ours + "".join(f"auth {line}\n" for line in others)


def test_later_module_gets_no_pin_and_no_empty_password_and_asks_nothing(desk):
    desk.present(desk.enrolled())
    lines = stack(desk, f"optional {password_module(desk, PASSWORD)}")
    talk = Pam("sanitized")(stack=lines, steps=("authenticate", "authenticate", "setcred"))
    talk.answer("PIN or password:", f"{PIN}\n{PIN}\n{PIN}")
    assert (talk.code, passwords_tried(desk), "Password: " in talk.shown) == ("SUCCESS", [], False)


def test_later_module_still_gets_a_password_that_was_typed(desk):
    desk.present(desk.enrolled())
    talk = Pam()(stack=stack(desk, f"optional {password_module(desk, PASSWORD)}"))
    assert talk.answer("PIN or password:", PASSWORD).code == "SUCCESS"
    assert passwords_tried(desk) == [PASSWORD] * 2


def test_second_factor_is_still_asked_for(desk):
    desk.present(desk.enrolled())
    talk = Pam()(stack=stack(desk, "required pam_stress.so"))
    assert talk.answer("PIN or password:", PIN).answer("STRESS Password:", "1").code == "SUCCESS"


def test_greeter_that_would_answer_with_the_pin_again_is_asked_nothing(desk):
    desk.present(desk.enrolled())
    talk = Pam()(stack=stack(desk, "required pam_stress.so"), service="sddm").answer("PIN", PIN)
    assert (talk.code != "SUCCESS", "STRESS" in talk.shown) == (True, False)


def test_stack_that_wants_both_the_pin_and_the_password_asks_for_both(desk):
    desk.present(desk.enrolled())
    lines = f"auth required {{module}}\nauth required {password_module(desk, PASSWORD)}\n"
    talk = Pam()(stack=lines).answer("PIN or password:", PIN)
    assert talk.answer("Password: ", PASSWORD).code == "SUCCESS"
