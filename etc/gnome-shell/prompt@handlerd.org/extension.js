// Shows the lock screen's prompt when the user's card goes in. GNOME Shell has no public
// interface for that, so this uses private members of its ScreenShield.
import Gio from 'gi://Gio';
import GLib from 'gi://GLib';
import * as Main from 'resource:///org/gnome/shell/ui/main.js';

const NAME = 'org.handlerd.Handler1';

function showPrompt() {
    const shield = Main.screenShield;
    // A session in the background must not start a login beside the one on the screen.
    if (!shield?.locked || shield._loginSession?.Active === false)
        return;
    shield._wakeUpScreen();
    // A prompt that is already there keeps its text and the keyboard focus.
    shield._dialog?.activate();
}

export default class {
    enable() {
        this._subscription = Gio.DBus.system.signal_subscribe(NAME, NAME, 'CardPresented', null,
            GLib.get_user_name(), Gio.DBusSignalFlags.NONE, showPrompt);
    }

    disable() {
        Gio.DBus.system.signal_unsubscribe(this._subscription);
    }
}
