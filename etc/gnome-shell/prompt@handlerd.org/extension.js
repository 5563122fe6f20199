import Gio from 'gi://Gio';
import GLib from 'gi://GLib';
import * as Main from 'resource:///org/gnome/shell/ui/main.js';

import {Indicator} from './indicator.js';
import * as Prompt from './prompt.js';

const NAME = 'org.handlerd.Handler1';
const PATH = '/org/handlerd/Handler1';

async function promptOwner() {
    const reply = await Gio.DBus.system.call(NAME, PATH, NAME, 'GetCardOwners', null, null,
        Gio.DBusCallFlags.NO_AUTO_START, -1, null);
    const [owners] = reply.deepUnpack();
    if (owners.length === 1)
        Prompt.atGreeter(owners[0]);
}

export default class {
    enable() {
        const [user, onCard] = Main.sessionMode.isGreeter
            ? [null, () => promptOwner().catch(logError)]
            : [GLib.get_user_name(), Prompt.atLockScreen];
        this._subscription = Gio.DBus.system.signal_subscribe(NAME, NAME, 'CardPresented', null,
            user, Gio.DBusSignalFlags.NONE, onCard);
        this._indicator = Main.sessionMode.isGreeter ? null : new Indicator();
    }

    disable() {
        Gio.DBus.system.signal_unsubscribe(this._subscription);
        this._indicator?.destroy();
        this._indicator = null;
    }
}
