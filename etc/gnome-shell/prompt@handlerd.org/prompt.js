// Shows the prompt when a card goes in. GNOME Shell has no public interface for that, so this uses
// private members of its ScreenShield and its LoginDialog.
import AccountsService from 'gi://AccountsService';
import * as Main from 'resource:///org/gnome/shell/ui/main.js';

export function atLockScreen() {
    const shield = Main.screenShield;
    // A session in the background must not start a login beside the one on the screen.
    if (!shield?.locked || shield._loginSession?.Active === false)
        return;
    shield._wakeUpScreen();
    // A prompt that is already there keeps its text and the keyboard focus.
    shield._dialog?.activate();
}

export function atGreeter(name) {
    const shield = Main.screenShield;
    const dialog = shield?._dialog;
    const typing = dialog?._nextSignalId && dialog._authPrompt._entry.text;
    // Somebody who has begun to log in is not interrupted.
    if (!dialog || dialog._user || typing || shield._loginSession?.Active === false)
        return;
    shield._wakeUpScreen();
    if (dialog._nextSignalId) { // it is asking for a name
        dialog._authPrompt.disconnect(dialog._nextSignalId);
        dialog._nextSignalId = 0;
        dialog._authPrompt.clear();
    }
    // An account from a directory may not be in the list.
    dialog._user = AccountsService.UserManager.get_default().get_user(name);
    dialog._updateCancelButton();
    dialog._hideUserList();
    dialog._authPrompt.setUser(dialog._user);
    dialog._authPrompt.begin({userName: name});
}
