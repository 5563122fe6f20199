/* The modules that come after ours in the stack. */
#pragma once
#include <security/pam_modules.h>

/*
 * From now on, a module that asks for the password gets an error and the person sees nothing.
 * pam_kwallet5 asks, and a greeter that repeats its one answer would give it the PIN. Any other
 * question, such as that of a second factor, is still asked.
 */
int refuse_password_questions(pam_handle_t *pamh);

void allow_password_questions(pam_handle_t *pamh);
