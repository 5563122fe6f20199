<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    The service org.handlerd.Handler1, on the system bus, at /org/handlerd/Handler1.

    Anyone may ask about state and hear the broadcast signals. A caller may act (Authenticate,
    Login, LoginCompleted, Deauthenticate) for their own account only, and root for any. Who is
    calling is asked of the bus. The service names accounts as the name service spells them.

    Accept a signal only from the current owner of the name: any program can send you a
    look-alike. When the name loses its owner, nobody is authenticated any more.

    A call larger than 4096 bytes is refused with org.freedesktop.DBus.Error.LimitsExceeded.

    Later versions may add members, errors, reasons, states, prompts, options and dictionary keys.

    Errors are named org.handlerd.Handler1.Error.NAME and carry a sentence for the person.

    PermissionDenied  The caller may not do this. Unless it is root, a caller in a remote session
                      reaches only its own forwarded token, and a program such as su reaches another
                      person's card only while its account has the active session of a seat.
    UnknownUser       There is no such account.
    NotEnrolled       The account has no enrolled card, and neither a mapping rule nor the directory
                      can name it.
    NoCard            No card is inserted, or it gives no sign of life.
    WrongCard         No inserted card is enrolled for, or mapped to, the account.
    CardBusy          Another program has the card to itself. A PIN waits 3 seconds for it.
    CardRemoved       The card left during the attempt.
    CardError         The card or the reader failed, or gave an answer that makes no sense.
    ChannelFailed     No secure channel could be opened, so the PIN was not sent. The same keys
                      are not tried again until the card is reinserted.
    InvalidPin        The text cannot be this card's PIN. It was not sent and cost no try.
                      More than 131 characters are refused before any card is looked at.
    WrongPin          The card refused the PIN. The sentence gives the tries left.
    MaybePassword     The card did not take the text, and the text may be the password.
    LastTry           One try is left, and only Login can confirm it. The PIN was not sent.
    Blocked           The card has no tries left.
    NotTouched        The PIN was right, but the key was not touched in time.
    PadTimeout        No PIN was typed on the reader's pinpad in time. No Pad error costs a try.
    PadCancelled      The pinpad's Cancel key was pressed.
    PadMismatch       The two entries of a new PIN differ.
    PadLength         The PIN typed on the pinpad is too short or too long.
    PadParameter      The reader cannot take this card's PIN.
    PadAborted        The entry was aborted by the host, two attempts wanted the pad at once,
                      or the caller may not use it.
    PadFirewall       The reader lets no PIN through but those from its pinpad.
    PadRequired       The settings demand a pinpad, but a PIN was given or the reader has none.
    Expired           A certificate or the PIN has expired, or a certificate is not valid yet.
    Revoked           A certificate has been revoked, or is on hold.
    Untrusted         The certificate fails validation for another reason.
    BadSignature      The card did not prove that it holds the certificate's key.
    MechanismFailed   An outside handler said no, is absent or took 30 seconds; or a mechanism that
                      the attempt had passed was lost before its end.
    Cancelled         The caller called Cancel.
    Timeout           The card gave no result within 30 seconds (10 before the PIN, 100 on a pad).
    NotExpected       The caller has no attempt that waits for this call, or has one already.
    LimitExceeded     The attempt was the oldest of more than 8 with one user id, or has had 50
                      prompts. Or the connection has 64 calls under way; any method can end so.
    Unavailable       pcscd does not answer, or refuses the service.
    DirectoryUnavailable  SSSD could not be asked whose card it is.
    BadSetup          A setting, a trust file or an enrolment is bad, or others can write to it.
    Internal          A fault in the service. Any method can end this way.
  -->
  <interface name="org.handlerd.Handler1">

    <!-- True while any card of this account is authenticated. -->
    <method name="IsAuthenticated">
      <arg name="user" type="s" direction="in"/>
      <arg name="authenticated" type="b" direction="out"/>
    </method>

    <!-- The account's policy level. Without configured levels: 1 while it is authenticated. -->
    <method name="GetLevel">
      <arg name="user" type="s" direction="in"/>
      <arg name="level" type="u" direction="out"/>
    </method>

    <!--
      Log in with a card that is already inserted. Returns once the account is authenticated.
      The PIN goes to one card, once, and is checked even if the account is authenticated
      already; a refusal does not end that earlier authentication. There are no prompts.
      On a reader with a pinpad give the empty PIN, and the reader asks for it.
      With levels, the card is that of the lowest missing mechanism that has one inserted.

      A connection has one attempt (Authenticate or Login) at a time. Closing it cancels that.

      Errors: PermissionDenied, UnknownUser, NotEnrolled, NoCard, WrongCard, CardBusy,
      CardRemoved, CardError, ChannelFailed, InvalidPin, WrongPin, LastTry, Blocked, Expired,
      NotTouched, Revoked, Untrusted, BadSignature, Cancelled, Timeout, NotExpected, LimitExceeded,
      Unavailable, DirectoryUnavailable, BadSetup, and the Pad errors.
    -->
    <method name="Authenticate">
      <arg name="user" type="s" direction="in"/>
      <arg name="pin" type="s" direction="in"/>
    </method>

    <!--
      Log in by conversation: while this call is open, the caller gets Prompt signals and answers
      them. Call it without a timeout. After WrongPin, call it again. It runs the level's
      missing mechanisms in order, and always has the highest of its cards proved afresh.

      Options (unknown ones are refused with org.freedesktop.DBus.Error.InvalidArgs):
        wait (b): Prompt for a card, where the call would otherwise fail for want of the right one.
        level (u): The level to reach. The default, 0, is the lowest one that requires a card and
          does not lock.
        or-password (b): The caller takes a password too. "enter-pin" then comes within half a
          second, with or without a card. The answer may be a password if the call ends with
          InvalidPin, MaybePassword, NoCard or WrongCard. After Unavailable, nobody can tell.
          Ignored with wait.
        pin-only (b): Send the text to the card even if it does not look like its PIN.
        late-notices (b): The caller shows "notice" and "touch" prompts whenever they come.
        for-uid (u): A caller that is root counts against this user id's limit of attempts.
        pinpad (b): False if the caller may not be the person at the machine. Default: true.
        service (s): The caller's PAM service. Such a caller needs no knowledge of the errors. Each
          sentence for the person comes as a "notice", the question about the last try comes as
          "enter-pin", and a "verdict" comes before a failure.
        language (s): For the text of the prompts, written as in LANGUAGE. Errors stay English.
        keyring (b): The caller is starting a session, and wants the "password" prompt. Ignored
          unless it is root, and its service is neither a lock screen nor a program such as sudo.
        ticket (b): The caller wants the "ticket" prompt. Ignored for a program such as sudo.
        keys (b): The caller wants "keys" prompts.

      The PIN goes to the card that is in when it is entered, so the card may be reinserted, and
      the machine may sleep, while "enter-pin" or "last-try" is open.

      Errors: those of Authenticate, except LastTry; MaybePassword and MechanismFailed.
    -->
    <method name="Login">
      <arg name="user" type="s" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
    </method>

    <!--
      Answer "enter-pin". The result is that of Login. A PIN that is followed by a space and "yes"
      confirms the last try in advance. It also counts as pin-only, unless the caller takes a
      password too. Errors: NotExpected.
    -->
    <method name="EnterPin">
      <arg name="pin" type="s" direction="in"/>
    </method>

    <!-- Answer "last-try": send the PIN that was entered. Errors: NotExpected. -->
    <method name="ConfirmLastTry"/>

    <!-- End this connection's attempt. Errors: NotExpected. -->
    <method name="Cancel"/>

    <!--
      A local login through this PAM service has succeeded, and a card did or did not grant it. The
      PAM module calls this. A login without a card is evidence against a lock that is still owed.
      It is not noted for a service that opens no screen, such as sudo, or for an account that no
      loss can lock. Errors: PermissionDenied, UnknownUser.
    -->
    <method name="LoginCompleted">
      <arg name="user" type="s" direction="in"/>
      <arg name="service" type="s" direction="in"/>
      <arg name="by_card" type="b" direction="in"/>
    </method>

    <!--
      The PIN of the card in this reader has been changed: forget what it looks like. For the
      card's owner and root. Errors: PermissionDenied.
    -->
    <method name="PinChanged">
      <arg name="reader" type="s" direction="in"/>
    </method>

    <!-- The same, for a new PIN with or without letters, of this length in bytes. -->
    <method name="PinChangedTo">
      <arg name="reader" type="s" direction="in"/>
      <arg name="letters" type="b" direction="in"/>
      <arg name="length" type="u" direction="in"/>
    </method>

    <!-- The names of the account's enrolled tokens. Errors: PermissionDenied, UnknownUser. -->
    <method name="GetTokenNames">
      <arg name="user" type="s" direction="in"/>
      <arg name="names" type="as" direction="out"/>
    </method>

    <!-- The accounts that the inserted cards belong to. It waits 1.5 s for a card to be read. -->
    <method name="GetCardOwners">
      <arg name="users" type="as" direction="out"/>
    </method>

    <!-- False if no card can log this account in. Errors: PermissionDenied, UnknownUser. -->
    <method name="WantsPassword">
      <arg name="user" type="s" direction="in"/>
      <arg name="wanted" type="b" direction="out"/>
    </method>

    <!--
      Encrypt a password that has been accepted to each of the account's cards. For root.
      Errors: PermissionDenied, UnknownUser, BadSetup.
    -->
    <method name="StorePassword">
      <arg name="user" type="s" direction="in"/>
      <arg name="password" type="ay" direction="in"/>
    </method>

    <!--
      Sign a DigestInfo by PKCS#1 v1.5, with the key that has just logged in. A grant gives three
      signatures within 30 seconds, while that card stays authenticated. Only for its account.
      Errors: PermissionDenied, NotExpected, and those of Authenticate.
    -->
    <method name="SignForTicket">
      <arg name="grant" type="s" direction="in"/>
      <arg name="digest_info" type="ay" direction="in"/>
      <arg name="signature" type="ay" direction="out"/>
    </method>

    <!--
      For this many seconds, at most 8 hours, the account's removals are signalled and do not lock.
      If its card is out at the end, that locks. Sleep ends a pause, and a new pause replaces it.
      Unless the caller is root, polkit is asked for org.handlerd.pause, so allow two minutes.
      Errors: PermissionDenied, UnknownUser, BadSetup, LimitExceeded.
    -->
    <method name="Pause">
      <arg name="user" type="s" direction="in"/>
      <arg name="seconds" type="u" direction="in"/>
    </method>

    <!-- End the account's pause, if it has one. Errors: PermissionDenied, UnknownUser. -->
    <method name="Resume">
      <arg name="user" type="s" direction="in"/>
    </method>

    <!--
      End the authentication of each of the account's cards and handlers; the lock agent then locks.
      Errors: PermissionDenied, UnknownUser.
    -->
    <method name="Deauthenticate">
      <arg name="user" type="s" direction="in"/>
    </method>

    <!--
      Look up again who owns the inserted cards, and end the authentication of those that have
      been revoked. `handlerd enroll`, `unenroll` and `refresh` call this. For root, the service's
      own account and handlerd-refresh. Errors: PermissionDenied.
    -->
    <method name="RefreshEnrollments"/>

    <!--
      Read the configuration again. If it is bad, the old one stays. For root and the service's
      own account. Errors: PermissionDenied, BadSetup.
    -->
    <method name="Reload"/>

    <!--
      Make this connection the outside handler of a mechanism, until it closes; then the mechanism
      fails for everyone. Only the account that the settings give for it may, and root is no
      exception. Errors: PermissionDenied, UnknownUser, NotExpected.
    -->
    <method name="RegisterHandler">
      <arg name="mechanism" type="s" direction="in"/>
    </method>

    <!--
      The handler's word about an account, asked for or not. A success holds until a failure, a
      sleep, Deauthenticate or the handler's end. Errors: PermissionDenied, UnknownUser.
    -->
    <method name="Report">
      <arg name="mechanism" type="s" direction="in"/>
      <arg name="user" type="s" direction="in"/>
      <arg name="success" type="b" direction="in"/>
    </method>

    <!-- Sent only to the handler: a login waits up to 30 seconds for its Report. -->
    <signal name="HandlerAsked">
      <arg name="mechanism" type="s"/>
      <arg name="user" type="s"/>
    </signal>

    <!--
      Show a text of up to 200 characters in each login of this account that waits for the handler.
      A question is asked with hidden input, and its answer comes as HandlerAnswered. It fails a
      login through PAM that names no level, since a lock screen may answer with the password.
      Errors: PermissionDenied, UnknownUser, LimitExceeded.
    -->
    <method name="Say">
      <arg name="mechanism" type="s" direction="in"/>
      <arg name="user" type="s" direction="in"/>
      <arg name="text" type="s" direction="in"/>
      <arg name="is_question" type="b" direction="in"/>
    </method>

    <!-- Sent only to the handler. The login goes on waiting for its Report. -->
    <signal name="HandlerAnswered">
      <arg name="mechanism" type="s"/>
      <arg name="user" type="s"/>
      <arg name="answer" type="s"/>
    </signal>

    <!-- With configured levels, it comes before the Unauthenticated that explains a fall. -->
    <signal name="LevelChanged">
      <arg name="user" type="s"/>
      <arg name="level" type="u"/>
    </signal>

    <!-- The card in this reader has become authenticated. -->
    <signal name="Authenticated">
      <arg name="user" type="s"/>
      <arg name="reader" type="s"/>
    </signal>

    <!--
      The card in this reader no longer counts, whether or not it was authenticated. The user is
      empty for a card with no known or presumed owner. A card with several owners gives one
      signal for each. The account may still have another card in.
      It is also sent when an outside handler's loss lowers a level; the reader is then the name
      of the mechanism.

      removed         The card was taken out, or has gone mute.
      reinserted      It was taken out and one was put in.
      in-doubt        It failed the probe, stopped answering, or showed another certificate.
      unwatched       The service was not running for a while, and a swap cannot be ruled out.
      sleep           The machine is about to sleep, or has slept.
      reader-lost     The reader has gone or failed. This is how a USB token leaves.
      pcscd-lost      pcscd has gone or stopped answering.
      bus-lost        The service lost the bus (seen in Losses only).
      requested       Deauthenticate was called.
      unenrolled      The card's enrolment or mapping rule was removed.
      revoked         Its certificate has been revoked or put on hold, or its CA taken out.
      failed          The handler has reported a failure.
      handler-lost    The handler has left the bus, or answered no Ping for 5 seconds.
      internal-error  A fault in the service.
      stopped         The service is exiting.
    -->
    <signal name="Unauthenticated">
      <arg name="user" type="s"/>
      <arg name="reader" type="s"/>
      <arg name="reason" type="s"/>
    </signal>

    <!--
      A card has been inserted, and the first try to read it is over. There is one signal for each
      known or presumed owner, or one with an empty user. An owner who is found later shows in Owners.
    -->
    <signal name="CardPresented">
      <arg name="user" type="s"/>
      <arg name="reader" type="s"/>
    </signal>

    <!--
      A program was using the OpenPGP applet in this reader, and the service is about to reset the
      card or to select another applet, or has just done so. gpg's scdaemon has to start afresh.
    -->
    <signal name="OpenPgpInterrupted">
      <arg name="reader" type="s"/>
    </signal>

    <!--
      Sent only to the caller of Login. Show the text. tries_left is -1 when it is not known.

      insert-card  No card is inserted. Needs no answer.
      wrong-card   No inserted card will do. Needs no answer.
      enter-pin    Answer with EnterPin or Cancel.
      use-pinpad   The reader is asking for the PIN. Needs no answer; Cancel works.
      keys         With keys: a star for each digit so far, on a pinpad that has no display.
      use-handler  An outside handler is at work. Needs no answer.
      long-pin     With or-password, before enter-pin: the PIN may have more than 8 bytes. Without
                   this, a longer answer is a password and need not be sent. It has no text.
      touch        The key waits for a touch. Needs no answer.
      notice       Something that the person should know. Needs no answer.
      last-try     The PIN is held back, since a wrong one would block the card. Answer with
                   ConfirmLastTry or Cancel.
      verdict      With service, before a failure. The text is not for showing. It says what was
                   typed: "password", "pin", "unknown" or "nothing". "blocked" means that the card
                   has no tries left. Only a password may be passed on.
      password     With keyring, before a success. The text is not for showing. It is the account's
                   stored password, in hexadecimal.
      ticket       With ticket, before a success by a typed PIN and an RSA key. The text is not for
                   showing. It is a grant for SignForTicket, a space, and the card's certificate in
                   hexadecimal.
    -->
    <signal name="Prompt">
      <arg name="kind" type="s"/>
      <arg name="text" type="s"/>
      <arg name="tries_left" type="i"/>
    </signal>

    <!--
      Each reader by name, with these keys. Changes are sent with PropertiesChanged, as for every
      property here, after the signals that explain them.

      state    "empty", "resuming", "identifying", "present" or "authenticated"
      user     the card's first known or presumed owner, or ""
      profile  "piv", "enroller", "openpgp", "pkcs11", or "" for an unknown card or none
      problem  only for an "empty" reader with a card that does not answer: a sentence about that
    -->
    <property name="Readers" type="a{sa{ss}}" access="read"/>

    <!--
      For each reader that holds a card, every account that is locked when the card leaves, and
      whether the card is authenticated for that account.
    -->
    <property name="Owners" type="a{sa{sb}}" access="read"/>

    <!--
      For each reader that holds a card, how sure the service is about its owners.

      ownership  "known"     An enrolment or a mapping rule names the owner.
                 "presumed"  The card could not be read or looked up yet. It locks the owner that
                             it had before, or those of earlier cards like it. It cannot log in.
                 "unread"    The same, with nobody to presume. It locks nobody.
                 "nobodys"   It was read, and belongs to no account. It locks nobody.
      problem    A sentence that says why the owner is not known, or what the owner should know,
                 such as that the certificate expires soon. Empty if all is well.
      name       The name of an enrolled token. Only if it has one.
      id         What tells this token from others. Only if it has shown a key or a serial number.
      tries_left How many wrong PINs would block it, as a number. Only if the card has said so since
                 its last login.
    -->
    <property name="Cards" type="a{sa{ss}}" access="read"/>

    <!-- For each reader, the accounts in Owners that are only presumed. It may be left out. -->
    <property name="Presumed" type="a{sas}" access="read"/>

    <!-- The readers whose token is waiting for a touch. -->
    <property name="TouchWanted" type="as" access="read"/>

    <!-- For each paused account: when the pause began, as in Losses, and its length in seconds. -->
    <property name="Pauses" type="a{s(tu)}" access="read"/>

    <!-- The mechanisms that each level adds, from level 1 up. Empty if none are configured. -->
    <property name="Levels" type="aas" access="read"/>

    <!-- The accounts above level 0. -->
    <property name="UserLevels" type="a{su}" access="read"/>

    <!-- False while pcscd is absent or silent; Readers is empty then. -->
    <property name="Watching" type="b" access="read"/>

    <!--
      For each account, the last Unauthenticated that left it below the level that locks: when
      (microseconds of CLOCK_BOOTTIME), the reader and the reason. It outlasts a restart of the
      service, so a client that was away can catch up. A PIN that brings the level back
      removes it. The key "" is for unidentified cards.
    -->
    <property name="Losses" type="a{s(tss)}" access="read"/>

    <!-- The accounts in Losses whose card was only presumed to be theirs. -->
    <property name="PresumedLosses" type="as" access="read"/>

    <!--
      For each account's last login: when it was granted or completed, when its PIN or password was
      accepted, and whether LoginCompleted has been noted for the account at all. The times are as
      in Losses. They differ only for a login by card, which may complete long after its PIN.
    -->
    <property name="LastLogins" type="a{s(ttb)}" access="read"/>

    <!--
      For each account that can have a card, the last time that a login began or was granted here,
      and true if it was granted. A prompt that nobody answers also counts as a beginning.
    -->
    <property name="Logins" type="a{s(tb)}" access="read"/>
  </interface>
</node>
